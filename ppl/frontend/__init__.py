"""Text to graph, and traced Python to graph."""
