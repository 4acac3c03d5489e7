"""Run a program written for one cell on many cells at once.

`over_lanes` does the job of `jax.vmap` with two differences that decide the speed. The cell axis
stays last, so every operation runs along contiguous memory. Small arrays are taken apart into one
vector per entry, so indexing costs nothing and the zeros of a sparse Jacobian drop out.
"""

from jaxpop.engine.lanes.interpreter import RARELY_RUN, over_lanes
from jaxpop.engine.lanes.wholewise import LONGEST_SUM

__all__ = ["LONGEST_SUM", "RARELY_RUN", "over_lanes"]
