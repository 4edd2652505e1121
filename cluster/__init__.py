"""Running on Dask: settings, plans, stages, progress and resume."""
