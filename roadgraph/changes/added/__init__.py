"""Roads that the image shows and the map lacks: from the mask to candidates, and on to lines that join the map."""
