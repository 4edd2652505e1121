"""Closing the gaps that trees, shadows and other roads leave in a traced network."""
