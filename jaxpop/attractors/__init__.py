"""Coexisting attractors and their geometry. See docs/attractors.md."""
