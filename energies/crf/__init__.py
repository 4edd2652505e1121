"""The higher-order conditional random field with cliques along road centrelines."""
