"""Equilibria, cycles and their bifurcations. See docs/bifurcations.md."""
