"""The tables in which an office keeps its map: reading them, editing them in place, and taking that back."""
