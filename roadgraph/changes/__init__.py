"""What the image says of the old map, the list of changes, and applying them."""
