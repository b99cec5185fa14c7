"""The Zarr store of a sweep. docs/store.md describes its format."""
