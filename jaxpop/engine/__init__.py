"""The time loop and its numerics. Pure JAX: no xarray, no files."""
