"""Road maps as files and frames: reading them as they come, and writing them back unchanged."""
