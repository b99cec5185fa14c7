"""The Zarr store of a sweep. docs/reference/store.md describes its format."""
