"""Fits the compiler's polynomials. `python -m tests.compiler.polynomials` writes them out.

Each interpolates at Chebyshev's points, which is all but the best fit of its degree.
"""

import json
from pathlib import Path

import numpy as np
from mpmath import mp

import jaxpop.compiler

FILE = Path(jaxpop.compiler.__file__).with_name("polynomials.json")


def of_root(function):
    return lambda square: function(mp.sqrt(square))


def erf_inv_ratio(depth):
    x = mp.sqrt(-mp.expm1(-depth))
    return mp.erfinv(x) / x


def erfc_ratio(u):
    x = 1 / (u + 0.25) - 2
    return mp.erfc(x) * mp.exp(x * x)


# The function of the polynomial's variable; that variable's range; terms in float64 and float32.
FITS = {
    "exp": (lambda r: (mp.expm1(r) - r) / r**2, (-0.3466, 0.34661), 10, 5),
    "log": (of_root(lambda s: (2 * mp.atanh(s) - 2 * s) / s**3), (0, 0.02944), 7, 3),
    "sin": (of_root(lambda r: (mp.sin(r) - r) / r**3), (0, 0.62), 6, 3),
    "cos": (of_root(lambda r: (mp.cos(r) - 1) / r**2), (0, 0.62), 7, 4),
    "atan": (lambda u: of_root(lambda r: (mp.atan(r) - r) / r**3)(u + 0.5), (-0.5, 0.5), 21, 9),
    "erf": (of_root(lambda x: mp.erf(x) / x - 1), (0, 1), 12, 7),
    "erfc": (erfc_ratio, (-0.125, 1 / 12), 15, 7),
    "erf_inv_1": (lambda u: erf_inv_ratio(u + 2), (-2, 4.25), 24, 11),
    "erf_inv_2": (lambda u: erf_inv_ratio((u + 3.25) ** 2), (-0.75, 0.75), 20, 9),
    "erf_inv_3": (lambda u: erf_inv_ratio((u + 5) ** 2), (-1, 1.01), 17, 6),
}


def fitted(name, dtype):
    """From the constant term up."""
    function, ends, *terms = FITS[name]
    with mp.workdps(70):
        count = terms[dtype == "float32"]
        nodes = [
            mp.fsum(ends) / 2 + (ends[1] - ends[0]) / 2 * mp.cospi(mp.mpf(2 * i + 1) / (2 * count))
            for i in range(count)
        ]
        powers = mp.matrix([[node**k for k in range(count)] for node in nodes])
        found = mp.lu_solve(powers, mp.matrix([function(node) for node in nodes]))
    return [float(np.dtype(dtype).type(float(c))) for c in found]


def everything():
    return {dtype: {name: fitted(name, dtype) for name in FITS} for dtype in ("float64", "float32")}


if __name__ == "__main__":
    FILE.write_text(json.dumps(everything()).replace("], ", "],\n").replace("}, ", "},\n") + "\n")
