"""Imagery: its files, the working grid that they suggest, and reading them onto it by window."""
