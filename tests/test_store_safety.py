"""A store never loses or mixes results, or a user's own work."""

import dataclasses
import json
import os
import shutil
import tempfile
import warnings
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop.atlas.execute.work import Job
from jaxpop.atlas.store.format import open_store
from jaxpop.atlas.store.locations import Location
from tests.helpers import labels
from tests.released_calls import CALLS, LATER_CALLS, SLOPE, R
from tests.test_store import contents, fail_on_call, run

DAMAGE = [
    lambda b: b"",
    lambda b: b[: len(b) // 2],
    lambda b: bytes(len(b)),
    lambda b: b[:-6] + bytes([b[-6] ^ 1]) + b[-5:],
]


def append(path, name="mine"):
    with warnings.catch_warnings():  # zarr says this of any store
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        xr.Dataset({name: ("r", np.arange(300.0))}).to_zarr(path, mode="a")


def test_overwriting_keeps_a_users_group_and_variable(tmp_path):
    run(tmp_path)
    zarr.create_array(tmp_path, name="notes/values", data=np.arange(3))
    append(tmp_path)
    mine = contents(tmp_path / "notes") | contents(tmp_path / "mine")
    assert run(tmp_path, steps=201, overwrite=True).mine[7] == 7
    with pytest.warns(UserWarning, match="mine .* old axes"):
        assert "mine" not in run(tmp_path, over={"r": [3.2]}, overwrite=True)
    assert contents(tmp_path / "notes") | contents(tmp_path / "mine") == mine


def test_a_name_that_the_user_has_taken_is_refused(tmp_path):
    run(tmp_path)
    append(tmp_path, "steps_run")
    with pytest.raises(FileExistsError, match="'steps_run' that jaxpop did not write"):
        run(tmp_path, measures=["default", "steps_run"], overwrite=True)


def test_a_store_with_an_appended_variable_resumes(tmp_path, command):
    run(tmp_path / "a")
    (tmp_path / "a/regime/c.2").unlink()
    append(tmp_path / "a")
    assert "268 of 300 cells" in command("info a")
    xr.testing.assert_equal(run(tmp_path / "a").drop_vars("mine"), run(None))
    assert xr.open_zarr(tmp_path / "a").mine[7] == 7


@pytest.mark.parametrize("chunk", ["lyapunov/c.9.0", "r/c.0"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_chunk_is_computed_again(tmp_path, damage, chunk):
    run(tmp_path)
    (tmp_path / chunk).write_bytes(damage((tmp_path / chunk).read_bytes()))
    xr.testing.assert_equal(run(tmp_path), run(None))


def test_verify_finds_rot_that_leaves_size_and_time_alone(tmp_path, command):
    run(tmp_path / "a")
    assert "were computed again, and agree" in command("verify a")
    chunk = tmp_path / "a/mean/c.1.0"
    before = chunk.stat()
    chunk.write_bytes(DAMAGE[-1](chunk.read_bytes()))
    os.utime(chunk, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "9 whole, 1 damaged" in command("verify a", fails=True)
    xr.testing.assert_equal(run(tmp_path / "a"), run(None))
    zarr.open_array(tmp_path / "a/mean", mode="r+")[:] += 1e-3
    assert "lie elsewhere" in command("verify a", fails=True)


def test_a_lazy_result_refuses_to_read_a_later_run(tmp_path):
    old, loaded = run(tmp_path), run(tmp_path).load()
    run(tmp_path, x0=0.4, overwrite=True)
    with pytest.raises(OSError, match="overwritten since"):
        old["mean"].values  # noqa: B018
    xr.testing.assert_equal(loaded, run(None))


def test_zarr_lists_a_store_without_warning(tmp_path):
    run(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        group = zarr.open_group(tmp_path, mode="r", use_consolidated=False)
        assert "regime" in dict(group.members(max_depth=None))


def test_another_version_of_jax_resumes_the_same_model_alone(tmp_path):
    run(tmp_path)
    (tmp_path / "regime/c.2").unlink()
    for file in (tmp_path / "zarr.json", tmp_path / ".jaxpop/zarr.json"):
        text = file.read_text().replace(jax.__version__, "0.0.1")
        file.write_text(text.replace(run(None).fingerprint, "0" * 16))
    edited = jp.model(lambda x, r=1.0: r * x * (1 + 1e-9 - x), x0=0.3, name="logistic")
    with pytest.raises(ValueError, match="gives other values"):
        run(tmp_path, model=edited)
    resumed = run(tmp_path)
    xr.testing.assert_equal(resumed, run(None))
    assert [entry["jax_version"] for entry in json.loads(resumed.history)] == [
        "0.0.1",
        jax.__version__,
    ]


@pytest.mark.parametrize(
    "name", ["sweep", *(pytest.param(n, marks=pytest.mark.slow) for n in list(CALLS)[1:])]
)
def test_an_unfinished_store_of_format_1_is_finished_by_its_call(name, tmp_path):
    zipfile.ZipFile(Path(__file__).parent / "stores/format_1_unfinished.zip").extractall(tmp_path)
    path = tmp_path / f"{name}.zarr"
    begun = open_store(path).load()
    finished = CALLS[name](store=path)
    lengths = {"transient": 4000, "steps": 4000} if name == "seasonal" else {}
    fresh = CALLS[name](**lengths, **limits_of(name, begun))
    assert finished.jaxpop_format == 1 and "reason" not in finished
    assert [entry["method"] for entry in json.loads(finished.history)] == [1, 2]
    xr.testing.assert_equal(open_store(path).isel(r=[0, 1]), begun.isel(r=[0, 1]))
    xr.testing.assert_equal(finished.isel(r=[2, 3]), fresh[list(finished)].isel(r=[2, 3]))


def limits_of(name, begun):
    return {"limits": json.loads(begun.limits)} if name == "ranged" else {}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "ranged")) for n in LATER_CALLS]
)
def test_an_unfinished_store_of_format_2_is_finished_by_its_call(name, tmp_path):
    zipfile.ZipFile(Path(__file__).parent / "stores/format_2_unfinished.zip").extractall(tmp_path)
    path = tmp_path / f"{name}.zarr"
    begun = open_store(path).load()
    finished, fresh = LATER_CALLS[name](store=path), LATER_CALLS[name](**limits_of(name, begun))
    (axis,) = set(begun.dims) & {"r", "r1"}
    assert finished.compiler == "xla, llvm"
    xr.testing.assert_equal(open_store(path).isel({axis: [0, 1]}), begun.isel({axis: [0, 1]}))
    xr.testing.assert_equal(finished.isel({axis: [2, 3]}), fresh.isel({axis: [2, 3]}))
    xr.testing.assert_equal(LATER_CALLS[name](store=path), finished)


def test_a_measure_edited_since_an_earlier_release_is_refused(tmp_path):
    zipfile.ZipFile(Path(__file__).parent / "stores/format_2_unfinished.zip").extractall(tmp_path)
    edited = dataclasses.replace(SLOPE, finish=lambda total, step: total / step.t)
    with pytest.raises(ValueError, match="gives other values"):
        jp.sweep(
            jp.models.logistic(), R, measures=["mean", edited], store=tmp_path / "measure.zarr"
        )


def test_the_last_digit_of_a_computed_number_makes_no_other_run(tmp_path):
    def sweep(factor, r=(5.0, 8.0)):
        over, options = {"r": factor * np.array(r)}, dict(measures="mean", steps=8, store=tmp_path)
        fixed = dict(params={"b": factor * 0.3}, x0=(factor * 0.7, 1))
        return jp.sweep(jp.models.two_age(), over, **fixed, **options).load()

    xr.testing.assert_identical(sweep(1), sweep(1 + 5e-16))
    with pytest.raises(ValueError, match="parameter b was.*x0 was.*axis r was"):
        sweep(1 + 1e-12)
    shutil.rmtree(tmp_path)
    sweep(1, 5 + np.arange(2) * 1e-14)
    with pytest.raises(ValueError, match="axis r was"):  # the next window of a deep zoom
        sweep(1, 5 + np.arange(2, 4) * 1e-14)


def test_format_1_refuses_another_model(tmp_path):
    zipfile.ZipFile(Path(__file__).parent / "stores/format_1_unfinished.zip").extractall(tmp_path)
    plain = jp.models.two_age()
    edited = jp.model(
        lambda x, **params: 1.001 * plain(x, **params),
        x0=plain.x0,
        params=plain.params,
        state=plain.state,
        name="two_age",
        nonnegative=True,
    )
    with pytest.raises(ValueError, match="different run"):
        jp.sweep(edited, {"r": [10, 12, 27, 35], "v": [0.1]}, store=tmp_path / "sweep.zarr")


def test_a_store_of_format_2_opens_whole(command):
    path = Path(__file__).parent / "stores/format_2.zarr"
    kept = open_store(path).load()
    row = kept.sel(v=0.1)  # of Neverova and others' Fig. 2
    assert labels(row) == ["equilibrium", "quasiperiodic", "periodic", "periodic"]
    assert row.period.values.tolist() == [1, 0, 10, 3] and not row.reason.any()
    assert_allclose(row.lyapunov[:, 0], [-0.0528, 0, -0.1060, -0.2648], atol=0.001)
    assert len(kept) == 9 and not any(kept[name].isnull().any() for name in kept)
    assert "4 of 4 cells" in command(f"info {path}")


def test_a_basins_store_holds_its_labels(tmp_path):
    starts = {"juveniles": np.linspace(0.1, 18, 12), "adults": np.linspace(0.1, 18, 12)}
    found = jp.basins(jp.models.two_age(), starts, params={"r": 30}, store=tmp_path)
    assert sorted(found.attractor_period.values) == [3, 20]
    xr.testing.assert_equal(xr.open_zarr(tmp_path)[list(found)], found)


class StoreLife(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.path, self.start, self.mine = Path(tempfile.mkdtemp()), 0.3, {}
        self.sweep()

    def sweep(self, **options):
        return run(self.path, x0=self.start, tile=64, measures=["regime", "mean"], **options)

    @rule()
    def resume(self):
        xr.testing.assert_equal(
            self.sweep()[["regime", "mean"]], run(None, x0=self.start)[["regime", "mean"]]
        )

    @rule(start=st.sampled_from([0.3, 0.4]), writes=st.integers(1, 14))
    def overwrite_until_interrupted(self, start, writes):
        self.start = start
        with pytest.MonkeyPatch.context() as patch:
            fail_on_call(patch, Location, "put", writes, KeyboardInterrupt())
            try:
                self.sweep(overwrite=True)
            except KeyboardInterrupt:
                pass

    @rule(tiles=st.integers(1, 3))
    def resume_until_interrupted(self, tiles):
        with pytest.MonkeyPatch.context() as patch:
            fail_on_call(patch, Job, "compute", tiles, KeyboardInterrupt())
            try:
                self.sweep()
            except KeyboardInterrupt:
                pass

    @precondition(lambda self: list(self.path.glob("mean/c.*")))
    @rule(damage=st.sampled_from(DAMAGE), number=st.integers(0, 4))
    def damage_a_chunk(self, damage, number):
        chunks = sorted(self.path.glob("mean/c.*"))
        if content := (chunk := chunks[number % len(chunks)]).read_bytes():
            chunk.write_bytes(damage(content.ljust(8)))

    @rule()
    def append_a_variable(self):
        self.sweep()
        append(self.path, name := f"mine{len(self.mine)}")
        self.mine[name] = contents(self.path / name)

    def teardown(self):
        self.resume()
        assert {name: contents(self.path / name) for name in self.mine} == self.mine
        assert set(self.mine) <= set(xr.open_zarr(self.path))
        shutil.rmtree(self.path)


@pytest.mark.slow
def test_any_history_ends_in_the_clean_runs_values():
    run_state_machine_as_test(StoreLife, settings=settings(max_examples=12, stateful_step_count=8))
