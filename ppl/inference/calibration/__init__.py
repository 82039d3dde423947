"""Checks that a sampler is right, against draws from the model itself."""
