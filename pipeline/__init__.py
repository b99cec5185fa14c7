"""How sweeps run: Dask, the Zarr store, clusters, reports and the command line."""
