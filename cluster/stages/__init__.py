"""The stages of a run. Each has a function that the client calls and the tasks that it sends to the workers."""
