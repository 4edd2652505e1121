"""Imaginary towns, drawn as a camera above would see them, with their true centrelines."""
