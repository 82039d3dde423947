"""Immutable expressions and statements, and the builder that both front ends call."""

from ppl.graph import simplify  # noqa: F401 (registers its rules)
