"""`auto`: the compiler's own plan."""

from ppl.inference.methods import nuts as auto

__all__ = ["auto"]
