import importlib
import os
import sys

from benchmarks.timing import describe_machine

NAMES = [
    "speed",
    "host",
    "peers",
    "release",
    "spectra",
    "dimension",
    "accuracy",
    "resolution",
    "continuation",
    "attractors",
    "explorer",
    "memory",
    "refinement",
]
ON_REQUEST = ["coverage", "short_series", "faults", "gpu", "figures", "gallery"]

if __name__ == "__main__":
    os.environ.setdefault("JAXPOP_CACHE", "0")  # so that compile times are real
    print(describe_machine())
    for name in sys.argv[1:] or NAMES:
        if name not in NAMES + ON_REQUEST:
            sys.exit(
                f"Unknown benchmark {name!r}; the choices are: {', '.join(NAMES + ON_REQUEST)}."
            )
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n## {name}: {str(module.__doc__).splitlines()[0]}\n")
        module.main()
