"""Imagery as archives serve it: STAC catalogues, XYZ, WMS and WMTS services, and Zarr stores."""
