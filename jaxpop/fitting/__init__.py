"""Estimating parameters from counts. See docs/fitting.md."""
