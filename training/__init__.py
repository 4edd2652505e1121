"""Making the starter network. Not part of the installed package."""
