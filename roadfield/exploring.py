"""A result on an interactive map."""

from roadfield.views.interactive import explore

__all__ = ["explore"]
