"""Markov chains on finitely many states, with their transition matrices in hand."""
