"""Comparing a road network with the truth."""
