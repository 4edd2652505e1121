"""The output folder of a run: who may write it, what is finished, and how far the rest has come."""
