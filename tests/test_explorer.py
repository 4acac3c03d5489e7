import contextlib
import http.client
import io
import os
import re
import shlex
import shutil
import socket
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from selenium import webdriver
from selenium.common import TimeoutException
from selenium.webdriver import ActionChains
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.support.wait import WebDriverWait
from tornado import netutil

import jaxpop as jp
from jaxpop.explorer.requests import Latest
from jaxpop.explorer.subject import Subject

OVER = {"r": np.linspace(5, 45, 41), "v": np.linspace(0.02, 0.42, 21)}
MARKUP = "<img src=x onerror=window.injected=1> $$x$$"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("explore") / "atlas.zarr"
    jp.sweep(jp.models.two_age(), OVER, transient=1000, steps=1000, store=path)
    return path


class Tab:
    """A real browser that can resolve no name, so the page must work offline."""

    def __init__(self, downloads):
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        for flag in (
            "headless=new",
            "no-sandbox",
            "window-size=1400,950",
            "disable-background-networking",
            "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ):
            options.add_argument(f"--{flag}")
        options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        self.driver = webdriver.Chrome(options, Service(shutil.which("chromedriver")))

    def value(self, name, expression):
        model = "window.Bokeh?.documents[0]?.get_model_by_name(arguments[0])"
        return self.driver.execute_script(
            f"const m = {model}; return m ? {expression} : null", name
        )

    def wait(self, name, expression):
        try:
            return WebDriverWait(self.driver, 60, 0.1).until(lambda _: self.value(name, expression))
        except TimeoutException:
            self.photograph("failure")
            pytest.fail(f"{name}: {expression}; the page says {self.value('status', 'm.text')!r}")

    def place_of(self, x, y):
        view = "Bokeh.index.find_one(m)"
        corner = f"{view}.canvas_view.el.getBoundingClientRect()"
        place = (
            f"[{corner}.x + {view}.frame.x_scale.compute({x}), {corner}.y + "
            f"{view}.frame.y_scale.compute({y})]"
        )
        return [round(pixels) for pixels in self.value("map", place)]

    def pointer_at(self, x, y, actions=None):
        actions = actions or ActionChains(self.driver)
        actions.w3c_actions.pointer_action.move_to_location(*self.place_of(x, y))
        return actions

    def press(self, name, index=0):
        self.value(
            name, f"Bokeh.index.find_one(m).shadow_el.querySelectorAll('button')[{index}].click()"
        )

    def complaints(self):
        """The console's errors and warnings since the last call. Bokeh only warns of bad data."""
        log = self.driver.get_log("browser")
        return [line["message"] for line in log if line["level"] in ("SEVERE", "WARNING")]

    def photograph(self, name):
        if folder := os.environ.get("JAXPOP_SCREENSHOTS"):
            time.sleep(0.5)
            self.driver.save_screenshot(f"{folder}/{name}.png")


@pytest.fixture
def browse(tmp_path):
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        assert not os.environ.get("CI"), "CI must run the browser tests"
        pytest.skip("needs Debian's chromium and chromium-driver")
    tab, explorers = Tab(tmp_path), []

    def open_page(*arguments, **options):
        explorers.append(jp.explore(*arguments, **options))
        assert explorers[-1].url.startswith("http://127.0.0.1:")
        tab.driver.get(explorers[-1].url)
        tab.wait("status", "m.text.endsWith('cells') && Bokeh.documents[0].is_idle")
        return tab

    yield open_page
    complaints = tab.complaints()
    tab.driver.quit()
    for explorer in explorers:
        explorer.stop()
    assert not complaints, "\n".join(complaints)


@pytest.mark.slow
def test_click_zoom_and_save(browse, store, tmp_path):
    tab = browse(store)
    assert tab.value("image", "m.data.image[0].shape") == [21, 41]
    tab.pointer_at(30, 0.1).click().perform()
    assert "period 20" in tab.wait("summary", "m.text.includes('r = 30') && m.text")
    assert "period 3" in tab.wait("others", "m.text.includes('starts') && m.text")
    np.testing.assert_allclose(
        tab.value("spectrum", "[...m.data.exponent]"), [-0.0576, -0.1737], atol=1e-3
    )
    tab.photograph("click")

    tab.pointer_at(35, 0.04, tab.pointer_at(20, 0.16).click_and_hold()).release().perform()
    cell_width = "m.data.dw[0] / m.data.image[0].shape[1]"
    assert tab.wait("image", f"{cell_width} < 0.5 && {cell_width}") > 0.03  # coarse first
    assert tab.wait("image", f"{cell_width} < 0.03")
    assert "jaxpop atlas two_age r=" in tab.value("command", "m.value")
    tab.press("view", 1)
    tab.press("save")
    WebDriverWait(tab.driver, 60).until(lambda _: (tmp_path / "view.pdf").exists())
    tab.photograph("zoom")


@pytest.mark.slow
def test_curves_and_sliders(browse):
    window = {"r": (2, 30), "v": (0.2, 0.6)}
    tab = browse(jp.models.two_age(), window, grid=(160, 130), transient=500, steps=500)
    assert tab.value("status", "m.text") == "160 × 130 cells"
    tab.press("overlay")
    assert tab.wait("status", "m.text.includes('finding bifurcation curves')")
    assert tab.wait("curves", "m.data.xs.length") >= 3
    assert "NS Neimark" in tab.wait("curve key", "m.text")
    assert tab.wait("status", "m.text.endsWith('cells')")
    tab.photograph("curves")
    tab.value("slider b", "m.setv({value: 0.5, value_throttled: 0.5})")
    assert tab.wait("command", "m.value.includes('b=0.5')")


def test_a_store_of_an_unknown_model_is_viewed_and_its_names_stay_text(browse, tmp_path):
    model = jp.model(
        lambda x, a=1.0, b=1.0: a * b * x * (1 - x), x0=0.3, name=MARKUP, state=[MARKUP]
    )
    over = {"a": [2.5, 3.2], MARKUP: [0.2, 0.4], "b": [0.9, 1.0]}
    jp.sweep(model, over, store=tmp_path / "own.zarr", measures=["lyapunov"], early_exit=False)
    tab = browse(tmp_path / "own.zarr")
    tab.pointer_at(3.0, 0.35).click().perform()
    assert MARKUP in tab.wait(
        "summary", "m.text.includes('a = 3.2') && Bokeh.index.find_one(m).shadow_el.textContent"
    )
    assert "--model" in tab.value("others", "m.text")
    tab.photograph("markup")
    assert tab.driver.execute_script("return window.injected") is None


def test_a_store_without_its_model_shows_every_exponent_and_what_is_lost(browse, tmp_path):
    """Above a = 1 the first state's multiplier is 2 - a. The second decays below b = 1."""
    model = jp.model(
        lambda x, a=1.0, b=1.0: (
            np.array([1.0, 0]) * a * x * (1 - x) + np.array([0, 1.0]) * b * x / (1 + x)
        ),
        x0=(0.3, 0.3),
        state=["hare", MARKUP],
        nonnegative=True,
    )
    over = {"a": np.linspace(2.5, 3.4, 10), "b": np.linspace(0.5, 1.7, 4)}
    jp.sweep(model, over, store=tmp_path / "own.zarr", measures=["default", "persists"])
    tab = browse(tmp_path / "own.zarr")
    assert tab.value("hatches", "m.data.pattern") == ["/"]
    assert set(tab.value("periods", "m.data.text")) == {"1", "2"}
    assert f"{MARKUP} lost" in tab.value("key", "Bokeh.index.find_one(m).shadow_el.textContent")
    tab.photograph("hatched")
    screen = Image.open(io.BytesIO(tab.driver.get_screenshot_as_png())).convert("L")
    for b, is_hatched in ((0.9, True), (1.25, False)):
        left, top = tab.place_of(2.55, b)
        assert (np.ptp(screen.crop((left, top, left + 20, top + 20))) > 0) == is_hatched
    tab.pointer_at(2.9, 0.4, tab.pointer_at(2.55, 1.2).click_and_hold()).release().perform()
    tab.wait("image", "m.data.image[0].shape[1] < 10")
    tab.pointer_at(2.8, 0.55).click().perform()
    exponents = tab.wait("spectrum", "m.data.exponent.length && [...m.data.exponent]")
    np.testing.assert_allclose(exponents, np.log([0.8, 0.5]), atol=1e-6)
    tab.driver.execute_script("console.error('the console is read')")
    assert [line.endswith('is read"') for line in tab.complaints()] == [True]


@pytest.mark.parametrize("grid", [2, 10**6, (5, 5, 5), "fine"])
def test_a_bad_grid_is_refused(store, grid):
    with pytest.raises(ValueError, match="grid"):
        jp.explore(store, grid=grid)


def test_the_copied_command_reproduces_the_view(store, command):
    subject = Subject.of_store(store, None)
    subject.grid = (6, 5)
    *_, picture = subject.pictures({"r": (20, 30), "v": (-1, 0.2)}, {"b": 0.3})
    command(shlex.join(shlex.split(subject.command(picture, {"b": 0.3}))[1:]))
    np.testing.assert_array_equal(xr.open_zarr("view.zarr").period, picture.period)
    assert picture.v[0] == 0  # the window is cut to the valid range


def test_another_model_is_refused(store):
    other = jp.model(lambda x, r=1.0, v=0.1, b=0.2: x * r, x0=(1, 1))
    with pytest.raises(ValueError, match="not the model that wrote"):
        Subject.of_store(store, other)


def test_a_newer_request_cancels_an_older_one():
    shown, ended, began = [], threading.Event(), threading.Event()
    latest = Latest(lambda callback: callback(), shown.append)

    def hours_of_work():
        began.set()
        yield jp.sweep(
            jp.models.logistic(), {"r": np.linspace(3, 4, 10**6)}, measures=["mean"], steps=10**5
        )

    latest.request(hours_of_work, shown.append)
    began.wait()
    time.sleep(1)
    latest.request(lambda: ["new"], shown.append, ended.set)
    assert ended.wait(60) and shown == ["new"]
    latest.close()


def admits(explorer, origin):
    headers = {
        "Connection": "Upgrade",
        "Upgrade": "websocket",
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
        "Origin": f"http://{origin}",
    }
    with contextlib.closing(http.client.HTTPConnection(explorer.url.split("/")[2])) as connection:
        connection.request("GET", "/ws", headers=headers)
        return {101: True, 403: False}[connection.getresponse().status]


def test_a_tunnel_may_end_on_any_local_port_and_no_other_site_gets_in(store, request):
    request.addfinalizer((explorer := jp.explore(store)).stop)
    assert admits(explorer, "localhost:8123")
    for site in ("example.org", "localhost.other.example", "127.0.0.1.other.example"):
        assert not admits(explorer, f"{site}:8123")


def test_a_bokeh_that_matches_by_prefix_is_refused(store, monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda name: "3.8.1")
    with pytest.raises(ImportError, match="bokeh>=3.8.2"):
        jp.explore(store)


def test_a_server_that_is_open_to_others_admits_its_own_addresses(store, monkeypatch, request):
    bind, card = netutil.bind_sockets, SimpleNamespace(family=socket.AF_INET, address="192.0.2.7")
    monkeypatch.setattr(netutil, "bind_sockets", lambda port, _: bind(port, "127.0.0.1"))
    monkeypatch.setattr("psutil.net_if_addrs", lambda: {"eth0": [card]})
    monkeypatch.setattr("socket.gethostname", lambda: "Node7")
    explorer = jp.explore(store, host="0.0.0.0", allow_websocket_origin=["proxy.example"])
    request.addfinalizer(explorer.stop)
    port = explorer.url.rstrip("/").rpartition(":")[2]
    for name in (f"192.0.2.7:{port}", f"node7:{port}", "proxy.example"):
        assert admits(explorer, name)
    assert not admits(explorer, f"192.0.2.8:{port}")


@pytest.mark.slow
def test_every_start_is_accounted_for():
    from jaxpop.explorer.cell_panel import details

    subject = Subject.of_model(jp.models.beddington(), {"r": (1, 3.5), "a": (1, 6)}, None, {})
    *_, found = details(subject, {"r": 2.7, "a": 5.0}, {}, None)
    assert sum(map(int, re.findall(r": (\d+) \(", found.others))) == 128
