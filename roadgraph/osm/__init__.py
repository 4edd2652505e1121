"""OpenStreetMap: reading its files, and writing changes that are joined to its nodes and ways."""
