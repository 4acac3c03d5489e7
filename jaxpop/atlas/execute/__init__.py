"""Hands out the tiles of a grid to threads, devices or a cluster."""
