"""A map and its changes, drawn for notebooks. These modules need the `notebook` extra."""
