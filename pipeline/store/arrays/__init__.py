"""Reading and writing the Zarr arrays of a store, with checksums."""
