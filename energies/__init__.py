"""The mathematics, on plain arrays in pixel units: no files, CRS or Dask."""
