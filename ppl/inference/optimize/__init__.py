"""Optimisation: modes of the joint density, and of a marginal one."""
