"""Peak memory and time per cell of a sweep into a store, against grid size (short runs).

The largest store takes about 6 GB of disk.
"""

import subprocess
import sys
import tempfile

from benchmarks.timing import table

# In kilobytes, on Linux. `ru_maxrss` would count the parent's memory too.
PEAK = """
import atexit
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
"""
SWEEP = """
import sys, time, numpy as np, jaxpop as jp
side = round(float(sys.argv[1]) ** 0.5)
options = dict(transient=16, steps=32, max_period=4)
jp.sweep(jp.models.two_age(), {"r": [2], "v": [0.1]}, **options)
over = {"r": np.linspace(2, 60, side), "v": np.linspace(0.01, 0.6, side)}
start = time.perf_counter()
jp.sweep(jp.models.two_age(), over, store=sys.argv[2], **options)
print(time.perf_counter() - start)
start = time.perf_counter()
jp.sweep(jp.models.two_age(), over, store=sys.argv[2], **options)
print(time.perf_counter() - start)
"""


def run(script: str, *arguments: str) -> list[str]:
    return subprocess.check_output(
        [sys.executable, "-c", f"{PEAK}\n{script}", *arguments], text=True
    ).split()


def main() -> None:
    rows = []
    for cells in (10**6, 10**7, 10**8):
        with tempfile.TemporaryDirectory() as folder:
            seconds, resuming, kilobytes = map(float, run(SWEEP, str(cells), f"{folder}/a.zarr"))
            drawing = float(
                run("import jaxpop.cli; jaxpop.cli.main()", "plot", f"{folder}/a.zarr")[-1]
            )
        rows.append((f"{cells:,}", kilobytes / 1e6, seconds / cells * 1e6, resuming, drawing / 1e6))
    table(
        ["cells", "peak, GB", "microseconds per cell", "resuming, s", "`jaxpop plot` peak, GB"],
        rows,
    )
