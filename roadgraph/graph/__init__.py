"""The old map as nodes and edges with stable ids, stored in spatial partitions."""
