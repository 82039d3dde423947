"""An unbiased estimate of the log joint that reads only some rows of each observed plate."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ppl.compiler.terms import Term
from ppl.graph.code import Loop, loops_in, map_scope
from ppl.graph.expr import Array, Kind, Space, rename_bound, substitute
from ppl.graph.model import Factor, Site


@dataclass(frozen=True, eq=False)
class Plate:
    """Before each evaluation, fill `rows` with uniform draws from `range(count)`."""

    count: int
    rows: Array
    batch: Loop
    names: dict[str, None]  # of the observed variables on it, in order


def _is_subsampled(term: Term) -> bool:
    """A condition that data put on the latents, such as `y[i] < upper`, must be checked for every row."""
    source = term.source
    if isinstance(source, Site) and source.observed:
        return not term.required or any(c.holds is term.value and c.of_parameters for c in source.conditions)
    return isinstance(source, Factor)


def _with_sums_as_loops(term: Term) -> Term:
    value, sign = (term.value.args[0], -1) if term.value.op == "neg" else (term.value, 1)
    if term.required or value.op != "sum":
        return term
    value = rename_bound(value)
    loop = Loop(value.attr[0], value.args[0], value.args[1])
    return _with_sums_as_loops(replace(term, scope=(*term.scope, loop), value=sign * value.args[2]))


def subsampled(terms: list[Term], batch_size: int) -> tuple[list[Term], list[Plate]]:
    """The longest loop of each likelihood term runs over `batch_size` rows, and its sum is scaled up to match.

    Loops of one length share their rows. One that is no longer than the batch stays whole.
    """
    plates: dict[int, Plate] = {}
    result = []
    for whole in terms:
        term = _with_sums_as_loops(whole)
        loop = max((loop for loop in loops_in(term.scope) if loop.fixed), key=lambda loop: loop.most, default=None)
        if loop is None or loop.most <= batch_size or not _is_subsampled(term):
            result.append(whole)
            continue
        count = int(loop.most)
        if count not in plates:
            rows = Array("rows", (batch_size,), Kind.INT, Space.KEPT, bounds=(0, count - 1))
            plates[count] = Plate(count, rows, Loop.over(batch_size), {})
        plate = plates[count]
        plate.names[term.source.name if isinstance(term.source, Site) else "a factor"] = None
        row = {loop.var: int(loop.start.low) + plate.rows[plate.batch.var]}
        scope = tuple(plate.batch if frame is loop else frame for frame in term.scope)
        value = substitute(term.value, row)
        scope = map_scope(scope, lambda e, row=row: substitute(e, row))  # type: ignore[misc]
        result.append(replace(term, scope=scope, value=value if term.required else count / batch_size * value))
    return result, list(plates.values())
