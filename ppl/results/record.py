"""A result as nested plain data and arrays, free of its compiled model: what files and other processes get."""

from __future__ import annotations

import importlib
import pkgutil
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

import ppl.results
from ppl.errors import Error
from ppl.results.posterior import Inputs, Posterior, Variable

Record = dict[str, Any]


def _kind(post: Posterior) -> str:
    """The name of the module of the result's class, or of the nearest base class that is one of ours."""
    packaged = (cls.__module__.rpartition(".") for cls in type(post).__mro__)
    return next(name for package, _, name in packaged if package == ppl.results.__name__)


def _class(kind: str) -> type[Posterior]:
    if kind in {module.name for module in pkgutil.iter_modules(ppl.results.__path__)}:
        module = importlib.import_module(f"{ppl.results.__name__}.{kind}")
        for cls in vars(module).values():
            if isinstance(cls, type) and issubclass(cls, Posterior) and cls.__module__ == module.__name__:
                return cls
    raise Error(f"this version of ppl knows no result of the kind {kind!r}", hint="Upgrade ppl.")


def _variable(variable: Variable) -> Record:
    """A constant is stored once."""
    values = variable.draws[0, 0, ...] if variable.role == "constant" and variable.draws.shape[1] else variable.draws
    return {
        "shape": list(variable.shape),
        "dims": list(variable.dims),
        "role": variable.role,
        "shown": variable.shown,
        "values": values,
    }


def to_record(post: Posterior) -> Record:
    inputs = {f.name: getattr(post._inputs, f.name) for f in fields(Inputs) if post._inputs and f.name != "model"}
    if inputs:
        inputs["others"] = {name: raw if isinstance(raw, str) else None for name, raw in inputs["others"].items()}
    return {
        "kind": _kind(post),
        "method": post.method,
        "shape": list(post._shape),
        "partial": post.partial,
        "variables": {name: _variable(variable) for name, variable in post._variables.items()},
        "labels": post._labels,
        "stats": post.stats,
        "plan": post.plan,
        "warnings": post.warnings,
        "inputs": inputs,
        "extras": post._extras(),
    }


def from_record(record: Record) -> Posterior:
    shape, variables = tuple(record["shape"]), {}
    for name, v in record["variables"].items():
        whole = (*shape, *v["shape"])
        if v["values"].shape not in (whole, whole[2:]):
            raise ValueError(f"{name} has shape {v['values'].shape}, not {whole}")
        draws = partial(np.broadcast_to, v["values"], whole)
        variables[name] = Variable(whole[2:], tuple(v["dims"]), v["role"], draws, v["shown"])
    post = _class(record["kind"])._from(Posterior(variables, shape, record["method"], record["labels"]))
    post.partial, post.stats = record["partial"], dict(record["stats"])
    post.plan, post.warnings = list(record["plan"]), list(record["warnings"])
    if inputs := record["inputs"]:
        post._inputs = Inputs(**{**inputs, "dims": {name: tuple(dims) for name, dims in inputs["dims"].items()}})
    post._restore(record["extras"])
    return post
