"""Expression nodes that exist only to be shown. Their operands can be substituted like any others.

| op | args | attr |
| --- | --- | --- |
| call | arguments | the name, and each argument's keyword or "" |
| list | items | |
| index | a value, then its indices | |
| slice | start and stop, or nothing for the whole axis | |
| none | | |
| matmul, dot, hadamard | two arrays; `dot` is of two vectors, and `hadamard` is element by element | |
| bundle | formulas that are rewritten together | |
"""

from __future__ import annotations

import math
from typing import Any

from ppl.distributions.continuous import Gamma
from ppl.distributions.derived import Mixture, Wrapper
from ppl.graph.code import Loop
from ppl.graph.distribution import Distribution
from ppl.graph.expr import Array, Expr, Kind, node
from ppl.graph.intervals import ANYTHING
from ppl.graph.tensor import Tensor


def shown(op: str, *args: Expr, attr: Any = None) -> Expr:
    return node(op, args, attr, Kind.REAL, ANYTHING)


def call(name: str, *args: Expr, **named: Expr) -> Expr:
    return shown("call", *args, *named.values(), attr=(name, ("",) * len(args) + tuple(named)))


def is_call(e: Expr, name: str) -> bool:
    return e.op == "call" and e.attr[0] == name


def symbol(name: str) -> Expr:
    return Array(name, ())[()]


def value_of(x: Tensor) -> Expr:
    return x.packed() if x.rank else x.body


def distribution(dist: Distribution, component: Loop | None = None) -> Expr:
    """As its call in a model. Parameters that vary with a mixture's `component` get that axis back."""
    args, named = [], {}
    positional = {(slot[0] if isinstance(slot, tuple) else slot).name for slot in dist.PARAMETERS}
    for name, x in dist.params.items():
        if component and component.var in x.body.free:
            x = Tensor((component.stop, *x.shape), (component.var, *x.axes), x.body)
        if name in positional and not isinstance(dist, Wrapper) and not (type(dist) is Gamma and name == "rate"):
            args.append(value_of(x))
        else:
            named[name] = value_of(x)
    if isinstance(dist, Wrapper):
        args.append(distribution(dist.base, component))
    elif isinstance(dist, Mixture):
        parts = [distribution(part, None if dist.listed else dist.k) for part in dist.parts]
        args.append(shown("list", *parts) if dist.listed else parts[0])
    return call(dist.name, *args, **named)


def without_idle_bounds(e: Expr) -> Expr:
    """A truncation or censoring without its infinite bounds."""
    (name, keywords), base = e.attr, e.args[0]
    bounds = zip(keywords[1:], e.args[1:], strict=True)
    finite = {word: bound for word, bound in bounds if not (bound.known and math.isinf(bound.low))}
    return call(name, base, **finite) if finite else base
