"""Runs a program written for one cell on many cells: see `interface`."""
