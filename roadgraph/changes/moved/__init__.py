"""Roads that the map draws in the wrong place."""
