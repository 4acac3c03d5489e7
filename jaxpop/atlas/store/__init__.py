"""Results on disk, as zarr. See docs/store.md."""
