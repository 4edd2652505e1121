"""Rasters in tiles: scenes, the grid and its halos, seams and Zarr mosaics. No road maps."""
