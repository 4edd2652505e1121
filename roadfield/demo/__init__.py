"""The demo: a drawn town, run through the real pipeline."""
