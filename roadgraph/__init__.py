"""Road networks: reading and writing maps, the graph, tracing, changes and evaluation. No Dask."""
