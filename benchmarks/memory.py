"""Peak memory of a sweep into a store, against grid size (short runs)."""

import subprocess
import sys
import tempfile

from benchmarks.timing import table

SWEEP = """
import resource, sys, time, numpy as np, jaxpop as jp
side = round(float(sys.argv[1]) ** 0.5)
options = dict(transient=16, steps=32, max_period=4)
jp.sweep(jp.models.two_age(), {"r": [2], "v": [0.1]}, **options)
over = {"r": np.linspace(2, 60, side), "v": np.linspace(0.01, 0.6, side)}
start = time.perf_counter()
jp.sweep(jp.models.two_age(), over, store=sys.argv[2], **options)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def main() -> None:
    rows = []
    for cells in (10**6, 10**7):
        with tempfile.TemporaryDirectory() as folder:
            printed = subprocess.check_output([sys.executable, "-c", SWEEP, str(cells), folder])
        seconds, kilobytes = map(float, printed.split())
        rows.append((f"{cells:,}", kilobytes / 1e6, seconds / cells * 1e6))
    table(["cells", "peak, GB", "microseconds per cell"], rows)
