"""Decides what an orbit does, from the numbers that the measures gathered."""
