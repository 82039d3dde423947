"""Particle filters and particle MCMC, on the time structure that the compiler finds in a model."""
