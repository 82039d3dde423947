"""Reversible jump (Green, 1995): moves between models, derived from the graph or written by the user."""
