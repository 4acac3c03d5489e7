"""The local server behind the page."""

from __future__ import annotations

import asyncio
import html
import importlib.metadata
import itertools
import os
import re
import socket
import threading
import weakref
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from typing import Any

import psutil
from packaging.version import Version

from jaxpop.checks import optional_module, whole_number
from jaxpop.definition import Model
from jaxpop.explorer.subject import PIXELS, Subject, grid_size

LOOPBACK = "127.0.0.1"
_EVERYWHERE = {"0.0.0.0": LOOPBACK, "": LOOPBACK, "::": "::1"}  # and where this machine finds each
_FIRST_SAFE_BOKEH = "3.8.2"  # earlier ones take localhost.other.example for localhost


def _bracketed(address: str) -> str:
    return f"[{address}]" if ":" in address else address


def _origins(host: str, port: int, allowed: list[str]) -> list[str]:
    """The pages that may connect. They are this machine's, so that no other site can drive it."""
    names = [host, *[socket.gethostname()] * (host != LOOPBACK)]
    if host in _EVERYWHERE:
        addresses = itertools.chain(*psutil.net_if_addrs().values())
        names += (a.address for a in addresses if a.family in (socket.AF_INET, socket.AF_INET6))
    own = [f"{_bracketed(name)}:{port}" for name in names if name not in _EVERYWHERE]
    # An SSH tunnel may end on any port of the user's own machine, and so may a proxy.
    others = [name if re.search(r":\d+$", name) else f"{name}:*" for name in allowed]
    return [origin.lower() for origin in (*own, *others, f"{LOOPBACK}:*", "localhost:*")]


class Explorer:
    """A running explorer, at `url` until `stop()`. A notebook shows it as a cell's output."""

    def __init__(self, subject: Subject, host: str, port: int, allowed: Sequence[str] = ()) -> None:
        optional_module("bokeh", "explore")
        if Version(found := importlib.metadata.version("bokeh")) < Version(_FIRST_SAFE_BOKEH):
            raise ImportError(
                f"Bokeh {found} would let other sites open the explorer; "
                f"pip install 'bokeh>={_FIRST_SAFE_BOKEH}'."
            )
        self._allowed = [allowed] if isinstance(allowed, str) else list(allowed)
        port = whole_number("port", port, 0, 65535)
        started: Future[int] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(subject, host, port, started)), daemon=True
        )
        self._thread.start()
        self.url = f"http://{_bracketed(_EVERYWHERE.get(host, host))}:{started.result()}/"

    async def _serve(self, subject: Subject, host: str, port: int, started: Future[int]) -> None:
        try:
            from bokeh.application import Application
            from bokeh.application.handlers.function import FunctionHandler
            from bokeh.server.tornado import BokehTornado
            from tornado.httpserver import HTTPServer
            from tornado.ioloop import IOLoop
            from tornado.netutil import bind_sockets

            from jaxpop.explorer.page import Page

            sockets = bind_sockets(port, host)
            port = sockets[0].getsockname()[1]
            pages: weakref.WeakSet[Page] = weakref.WeakSet()

            def open_page(document: Any) -> None:
                pages.add(Page(document, subject))

            application = Application(FunctionHandler(open_page))
            web = BokehTornado(
                {"/": application},
                extra_websocket_origins=_origins(host, port, self._allowed),
                websocket_max_message_size_bytes=2**27,
            )
            server = HTTPServer(web)
            server.add_sockets(sockets)
            web.initialize(IOLoop.current())
            web.start()
            self._loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
        except Exception as error:
            reason = OSError(f"Cannot listen on {host}:{port} ({error}); choose another port.")
            started.set_exception(reason if isinstance(error, OSError) else error)
            return
        started.set_result(port)
        await self._stopping.wait()
        for page in pages:
            page.close(None)
        server.stop()
        if hasattr(web, "stop_async"):  # newer Bokeh refuses `stop` on its own loop
            await web.stop_async()
        else:
            web.stop()

    def stop(self) -> None:
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stopping.set)
            self._thread.join()

    def _repr_html_(self) -> str:
        return (
            f'<iframe src="{html.escape(self.url)}" width="100%" height="880" style="border:0" '
            'allow="clipboard-write"></iframe>'
        )


def explore(
    source: Model | str | os.PathLike[str],
    over: Mapping[str, Any] | None = None,
    *,
    model: Model | None = None,
    params: Mapping[str, Any] | None = None,
    grid: int | tuple[int, int] = PIXELS,
    host: str = LOOPBACK,
    port: int = 0,
    allow_websocket_origin: Sequence[str] = (),
    **settings: Any,
) -> Explorer:
    """Serve an interactive atlas, in the background. It needs the extra `jaxpop[explore]`.

    Args:
        source: a store, or a model with two axes in `over`, of which only the ends count.
        over: for a model, (low, high) for each of two axes.
        model: for a store of your own model, the model; without it the store can only be viewed.
        params: values in place of the model's defaults.
        grid: the cells of a view, along each axis or as (across, up). Fewer are quicker.
        host: the address to listen on. Anyone who can reach it can use the page.
        port: by default, a free one.
        allow_websocket_origin: names that browsers come by, besides this machine's own name and
            addresses, such as that of a proxy.
        **settings: for a model, `x0`, `transient`, `steps`, `exponents`, `max_period`, `dtype`,
            `seed`, `backend`.

    Returns:
        The running explorer, with its `url` and a method `stop`. A notebook shows it as output.

    Examples:
        >>> import jaxpop as jp
        >>> explorer = jp.explore(jp.models.two_age(), {"r": (2, 60), "v": (0.01, 0.6)})
        >>> explorer.url.startswith("http://127.0.0.1:")
        True
        >>> explorer.stop()
    """
    if isinstance(source, Model):
        subject = Subject.of_model(source, over, params, settings)
    elif over or params or settings:
        raise ValueError(
            "A store has its own axes and settings; to change them, explore the model."
        )
    else:
        subject = Subject.of_store(source, model)
    subject.grid = grid_size(grid)
    return Explorer(subject, host, port, allow_websocket_origin)
