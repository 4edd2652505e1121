"""Writing the updated map and its changes. Workers do it, so the client never holds the map."""
