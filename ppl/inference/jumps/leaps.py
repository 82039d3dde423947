"""Jumps that propose a whole model at once, from a mixture of Student t fits to the pilot runs.

With u the free coordinates of x, the proposal's density is q(u) / |dx/du|, whatever the current state. A draw
whose elements are not those of its component is rejected, so a state's density counts only the components that
have exactly its elements.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ppl.graph.code import Code, flat_index
from ppl.graph.expr import Array, Expr, Kind
from ppl.graph.model import Latent
from ppl.graph.scalar import INF, log, log1p, logaddexp, select, sqrt, sum_over
from ppl.inference.jumps.births import uniform
from ppl.inference.jumps.coordinates import Coordinates
from ppl.inference.jumps.ledger import Ledger
from ppl.inference.jumps.move import Edit
from ppl.inference.jumps.pilots import Component
from ppl.inference.jumps.structure import names_of

_TAILS = 4  # the degrees of freedom are this plus the dimension


def _flat(arrays: Sequence[np.ndarray]) -> tuple[Array, Array]:
    """The arrays end to end, and where each starts."""
    values = np.concatenate([*[array.ravel() for array in arrays], np.zeros(1, arrays[0].dtype)])
    return Array.of("", values), Array.of("", np.cumsum([0, *[array.size for array in arrays]]))


def _choice(code: Code, probabilities: Array, *row: Expr) -> Expr:
    """A draw of the last index."""
    sums, u, last = Array.of("", probabilities.values.cumsum(-1)), uniform(code), probabilities.shape[-1] - 1
    return code.let(sum_over(last, lambda k: sums[(*row, k)] <= u), Kind.INT, (0, last))


class Leap:
    def __init__(self, ledger: Ledger, coordinates: Coordinates, components: Sequence[Component]) -> None:
        self.ledger, self.space, self.count, self.code = ledger, coordinates, len(components), Code()
        weights = np.array([c.weight for c in components]) / sum(c.weight for c in components)
        self.weights = Array.of("", weights)
        self.coordinates, self.firsts = _flat([c.coordinates for c in components])
        self.means = _flat([c.mean for c in components])[0]
        self.factors, self.corners = _flat([c.factor for c in components])
        self.inverses = _flat([np.tril(np.linalg.inv(c.factor)) for c in components])[0]
        self.constants = Array.of("", np.log(weights) + [self._constant(c) for c in components])
        self.frequencies = {
            latent: Array.of("", np.stack([c.frequencies[k] for c in components]))
            for k, latent in enumerate(coordinates.counted)
        }
        self.point, self.used, self.work = (Array(name, coordinates.position.shape) for name in ("u", "used", "work"))

    @staticmethod
    def _constant(component: Component) -> float:
        size = len(component.mean)
        df = _TAILS + size
        scale = np.log(np.diag(component.factor)).sum() + size / 2 * math.log(df * math.pi)
        return math.lgamma((df + size) / 2) - math.lgamma(df / 2) - float(scale)

    def _extent(self, c: Expr) -> tuple[Expr, Expr]:
        size = self.code.let(self.firsts[c + 1] - self.firsts[c], Kind.INT, (0, self.space.width))
        return self.code.let(self.firsts[c], Kind.INT), size

    def _draw(self) -> None:
        code = self.code
        c = _choice(code, self.weights)
        for latent, table in self.frequencies.items():
            with code.elements(latent.array.shape) as index:
                chosen = _choice(code, table, c, flat_index(index, latent.array.shape))
                code.set(latent.array[index], int(latent.array.bounds[0]) + chosen)
        first, size = self._extent(c)
        stretch = code.let(sqrt((_TAILS + size) / 2 / code.call("random.gamma", (_TAILS + size) / 2)))
        code.fill(self.space.position, np.nan)
        with code.loop(size) as i:
            code.set(self.work[i], stretch * code.call("random.normal"))
            step = sum_over(i + 1, lambda j: self.factors[self.corners[c] + i * size + j] * self.work[j])
            code.set(self.space.position[self.coordinates[first + i]], self.means[first + i] + step)

    def _log_density(self) -> Expr:
        code, point = self.code, self.point
        total, existing = code.let(-INF), code.let(sum_over(self.space.width, lambda k: self.used[k]))
        with code.loop(self.count) as c:
            first, size = self._extent(c)
            matches = sum_over(size, lambda i: self.used[self.coordinates[first + i]]).eq(size)
            with code.when(existing.eq(size) & matches):
                own = code.let(self.constants[c] + 0.0)
                for latent, table in self.frequencies.items():
                    with code.when(own > -INF):
                        for x in self.space.existing(code, latent):
                            value = x - int(latent.array.bounds[0])
                            code.add(own, log(table[c, flat_index(x.args, latent.array.shape), value]))
                with code.when(own > -INF):
                    distance = code.let(0.0)
                    with code.loop(size) as i:
                        code.set(self.work[i], point[self.coordinates[first + i]] - self.means[first + i])
                        row = self.corners[c] + i * size
                        code.add(distance, sum_over(i + 1, lambda j: self.inverses[row + j] * self.work[j]) ** 2)
                    code.add(own, -(_TAILS + 2 * size) / 2 * log1p(distance / (_TAILS + size)))
                    code.set(total, logaddexp(total, own))
        return total

    def edit(self, switches: Sequence[Latent], tries: int) -> Edit:
        """The first turn weighs the current state, and the second the proposal."""
        code, space, position = self.code, self.space, self.space.position
        ratio, valid = code.let(0.0), code.let(True)
        before = [code.let(switch.array[()], Kind.REAL) for switch in switches]
        with code.loop(2) as turn, code.when(valid):
            with code.when(turn.eq(0)):
                space.measure(code)
            with code.when(turn.eq(1)):
                self._draw()
            with code.loop(space.width) as k:
                code.set(self.used[k], position[k].eq(position[k]))
                code.set(self.point[k], select(self.used[k] > 0, position[k], 0.0))
                code.set(position[k], self.point[k])
            log_jacobian = space.place(code, valid)
            with code.when(turn.eq(1)):
                space.measure(code)
                strangers = sum_over(space.width, lambda k: position[k].eq(position[k]).ne(self.used[k] > 0))
                code.set(valid, valid & strangers.eq(0))
            log_q = code.let(self._log_density() - log_jacobian)
            code.set(valid, valid & (abs(log_q) < INF))
            code.add(ratio, select(turn.eq(0), log_q, -log_q))
        moved = code.let(False)
        for switch, old in zip(switches, before, strict=True):
            for value in space.existing(code, switch):
                code.set(moved, moved | value.ne(old))
        code.set(self.ledger.kind, select(moved | ~valid, 0, 1))
        kernel = self.ledger.structure.program.kernel(code.block, select(valid, ratio, -INF))
        return Edit.of([f"leap ({', '.join(names_of(switches))})", "redraw within a model"], kernel, tries)
