"""One module for each way in which a map is stored. Each reads and writes a `Layer`, a batch of rows at a time."""
