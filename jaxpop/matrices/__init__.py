"""Linear demography of projection matrices."""
