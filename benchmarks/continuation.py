"""Events and time beside AUTO-07p, and a stability map beside a sweep.

Needs Debian's auto-07p and gfortran. AUTO is run as a separate program.
"""

import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxpop as jp
from benchmarks.timing import race, table

AUTO_OBJECTS = Path("/usr/lib/auto-07p/lib")
EQUATIONS = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  integer :: ndim, icp(*), ijac
  double precision :: u(ndim), par(*), f(ndim), dfdu(*), dfdp(*)
  {step}
end subroutine
subroutine stpnt(ndim, u, par, t)
  integer :: ndim
  double precision :: u(ndim), par(*), t
  par(1) = {start}
  {point}
end subroutine
""" + "".join(f"subroutine {name}\nend subroutine\n" for name in ("bcnd", "icnd", "fopt", "pvls"))
CONSTANTS = """NDIM={size}, IPS=-1, IRS=0, ILP=1, ICP=[1], ISP=2, ISW=1, NMX=5000, NPR=5000, MXBF=0
JAC=0, EPSL=1e-10, EPSU=1e-10, EPSS=1e-9, DS=0.01, DSMIN=1e-8, DSMAX={longest}
RL0={low}, RL1={high}
"""


class Case(NamedTuple):
    model: jp.Model
    parameter: str
    interval: tuple[float, float]
    fortran: str


CASES = [
    Case(jp.models.ricker(), "r", (1.0, 2.4), "f(1) = u(1)*exp(par(1)*(1-u(1)))"),
    Case(
        jp.models.two_age(),
        "r",
        (2.0, 60.0),
        "f(1) = par(1)*u(2)*exp(-0.2d0*u(1)-u(2)); f(2) = u(1)+0.1d0*u(2)",
    ),
    Case(
        jp.models.subadult_breeding(4),
        "c",
        (1.0, 3.0),
        "f(1) = par(1)*(u(4)+0.15d0*u(5))/(1+u(5)); f(2:4) = u(1:3); f(5) = u(4)+0.15d0*u(5)",
    ),
]


def by_auto(case: Case, folder: Path) -> tuple[list[float], float, float]:
    """The events' parameter values, and the seconds to build and to run."""
    low, high = case.interval
    point = case.model.closed_forms["equilibrium"](**{case.parameter: low})
    assignments = "\n  ".join(f"u({i}) = {x:.17f}d0" for i, x in enumerate(point, 1))
    (folder / "map.f90").write_text(
        EQUATIONS.format(step=case.fortran, start=f"{low}d0", point=assignments)
    )
    (folder / "fort.2").write_text(
        CONSTANTS.format(size=len(point), longest=0.015 * (high - low), low=low - 0.1, high=high)
    )
    start = time.perf_counter()
    build = [
        "gfortran",
        "-O",
        "-fopenmp",
        "map.f90",
        *map(str, AUTO_OBJECTS.glob("*.o")),
        "-o",
        "map",
    ]
    subprocess.run(build, cwd=folder, check=True)
    built = time.perf_counter()
    subprocess.run(["./map"], cwd=folder, check=True, capture_output=True)
    ran = time.perf_counter()
    rows = [line.split() for line in (folder / "fort.7").read_text().splitlines()]
    bifurcations = {"1", "2", "3", "7", "8"}  # AUTO's codes for a point's type
    events = [float(row[4]) for row in rows if row[0] != "0" and row[2] in bifurcations]
    return sorted(events), built - start, ran - built


def main() -> None:
    rows = []
    for case in CASES if AUTO_OBJECTS.exists() else ():
        model, name, interval, _ = case
        with tempfile.TemporaryDirectory() as folder:
            theirs, build, run = by_auto(case, Path(folder))
        options: Any = dict(params={name: interval[0]}, switch=False)
        ours = race({"": lambda case=case, options=options: jp.branch(*case[:3], **options)})[""]
        events = ours.result.event_parameter.values
        np.testing.assert_allclose(events, theirs, atol=1e-5)
        listed = ", ".join(
            f"{k} {x:.7f}" for k, x in zip(ours.result.event_kind.values, events, strict=True)
        )
        rows.append(
            (
                model.name,
                listed,
                np.abs(events - theirs).max(),
                ours.compilation,
                ours.median,
                build,
                run,
            )
        )
    if not rows:
        print("AUTO-07p is not installed, so it is left out.\n")
    table(
        ["model", "events", "difference", "jaxpop compile, s", "run, s", "AUTO build, s", "run, s"],
        rows,
    )

    model, over = (
        jp.models.two_age(),
        {"r": np.linspace(2, 60, 1000), "v": np.linspace(0.01, 0.6, 1000)},
    )
    seconds = {}
    for analysis in (jp.equilibria, jp.sweep):
        analysis(model, {name: values[::100] for name, values in over.items()})
        start = time.perf_counter()
        analysis(model, over)
        seconds[analysis.__name__] = time.perf_counter() - start
    table(
        ["a million cells: equilibria, s", "sweep, s", "ratio"],
        [(*seconds.values(), seconds["sweep"] / seconds["equilibria"])],
    )
