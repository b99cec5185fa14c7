"""From a file, a DataFrame or an xarray object to a table of cells."""
