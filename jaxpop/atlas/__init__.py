"""Grid, tiles, executor, store: from a one-cell program to a labelled dataset."""
