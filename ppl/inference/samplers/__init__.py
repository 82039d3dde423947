"""The general Markov chain samplers."""
