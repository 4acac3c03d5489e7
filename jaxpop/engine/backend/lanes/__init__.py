"""Run a program written for one cell on many cells at once.

`over_lanes` does the job of `jax.vmap` with two differences that decide the speed. The cell axis
stays last, so every operation runs along contiguous memory. Small arrays are taken apart into one
vector per entry, so indexing costs nothing and the zeros of a sparse Jacobian drop out.

A program takes one of three forms: `split`, as above; `written_out`, with whole arrays but their
sums written out; and `whole`. A primitive with no rule here goes through JAX's own batching.
"""
