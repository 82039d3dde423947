"""Edits that give controls other values and leave everything else where it is. They suit every model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ppl.compiler.forward import within_bounds
from ppl.graph.code import Code
from ppl.graph.expr import Array, Expr, Kind
from ppl.graph.model import Latent
from ppl.graph.scalar import exp
from ppl.inference.jumps.births import another_value, from_free, in_bounds, pick, pick_index, to_free, uniform
from ppl.inference.jumps.ledger import FATE, MUST_SURVIVE, TAG, Ledger
from ppl.inference.jumps.move import Edit

_MOST_TRIES = 200
_CONTINUOUS_TRIES = 3  # these edits are a continuous control's only update


def claim(code: Code, ledger: Ledger, control: Latent, element: Expr) -> None:
    """The way back must be able to pick the same element, so it has to exist before and after."""
    if control in ledger.structure.dependents:
        code.set(ledger.cell(FATE, element), MUST_SURVIVE)
        with code.when(ledger.cell(TAG, element).eq(0)):
            code.set(ledger.kind, -1)
    elif len(control.slots) < control.array.size:
        used = Array.of("", np.isin(np.arange(control.array.size), control.slots).reshape(control.array.shape))
        with code.when(~used[element.args]):
            code.set(ledger.kind, -1)


def _alter(code: Code, ledger: Ledger, control: Latent, ratio: Expr) -> None:
    array = control.array
    element = array[pick_index(code, array.shape)]
    claim(code, ledger, control, element)
    if control.discrete:
        value = another_value(code, element)
        with code.when(~in_bounds(array, value)):
            code.set(ledger.kind, -1)
    else:
        old = code.let(to_free(array, element))
        step = ledger.fits.sd(element) * exp(4 * uniform(code) - 2) * code.call("random.normal")
        before, after = from_free(array, old), from_free(array, code.let(old + step))
        code.add(ratio, after.log_jacobian - before.log_jacobian)
        value = after.value
    code.set(element, within_bounds(array, value))


def _tries(control: Latent) -> int:
    return min(control.array.size * (1 if control.discrete else _CONTINUOUS_TRIES), _MOST_TRIES)


def change(ledger: Ledger, control: Latent, kind: str = "switch") -> Edit:
    code = Code()
    ratio = code.let(0.0)
    # Sometimes doing nothing keeps a pair of equally likely models from alternating for ever.
    with code.when(uniform(code) < 0.9):
        code.set(ledger.kind, 0)
        _alter(code, ledger, control, ratio)
    return Edit.of([f"{kind} ({control.name})"], ledger.structure.program.kernel(code.block, ratio), _tries(control))


def change_two(ledger: Ledger, controls: Sequence[Latent]) -> Edit:
    """For controls that a requirement ties, so that neither can move alone."""
    code = Code()
    ratio = code.let(0.0)
    code.set(ledger.kind, 0)
    with code.loop(2 + pick(code, 2)):
        which = pick(code, len(controls))
        for number, control in enumerate(controls):
            with code.when(which.eq(number)):
                _alter(code, ledger, control, ratio)
    kind = f"joint switch ({', '.join(control.name for control in controls)})"
    return Edit.of([kind], ledger.structure.program.kernel(code.block, ratio), 2 * max(map(_tries, controls)))


def swap(ledger: Ledger, control: Latent, kind: str = "swap") -> Edit:
    """Two elements of a control exchange their values."""
    code, array = Code(), control.array
    ratio = code.let(0.0)
    first, second = (array[pick_index(code, array.shape)] for _ in range(2))
    with code.when(first.ne(second)):
        code.set(ledger.kind, 0)
        value = code.let(first, Kind.REAL)
        code.set(first, second)
        code.set(second, value)
        for element in (first, second):
            claim(code, ledger, control, element)
    return Edit.of([f"{kind} ({control.name})"], ledger.structure.program.kernel(code.block, ratio), _tries(control))
