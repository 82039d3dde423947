"""Precompiled routines that generated code and the samplers call."""
