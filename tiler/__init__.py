"""Space: scenes, the working grid and its tiles, seams, mosaics, road networks, changes and evaluation."""
