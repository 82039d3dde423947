"""The kernels of a step: how its states are proposed and weighed, and its density given them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

from ppl.compiler.forward import within_bounds
from ppl.distributions.multivariate import MvNormal, store
from ppl.errors import Error
from ppl.graph.code import Address, Block, Call, Code, For, If, Statement, Store, nest
from ppl.graph.context import Check
from ppl.graph.expr import ONE, Expr, Kind, const
from ppl.graph.functions import matmul, spd_inv, transpose
from ppl.graph.model import Define, Site
from ppl.graph.scalar import INF, all_of, select, sum_over
from ppl.graph.tensor import Tensor
from ppl.inference.particles import engine
from ppl.inference.particles.emit import Piece, Stage, control, log_density, unless_finite
from ppl.inference.particles.structure import Item

_CENTRES = {"random.normal": 0.0, "random.uniform": 0.5}
_BULK_CENTRES = {name + "s": centre for name, centre in _CENTRES.items()}


class Gaps:
    """A multivariate normal row with some entries missing."""

    def __init__(self, site: Site) -> None:
        if not isinstance(site.dist, MvNormal):
            hint = "Only rows of MvNormal can be partly missing here. Mark the whole row as missing."
            raise Error(f"a row of {site.name} is partly missing, which a filter cannot handle", site.span, hint)
        self.site, given = site, site.dist.params
        self.missing, self.latent, data = (replace(site.value, body=part) for part in site.value.body.args)
        self.data, self.shape = data, site.value.shape
        factor = given.get("chol")
        self.cov = matmul(factor, transpose(factor)) if factor else given.get("cov") or spd_inv(given["prec"])
        self.of_seen = Tensor.build(
            self.shape * 2, lambda i, j: select(self.missing.at(i) | self.missing.at(j), i.eq(j), self.cov.at(i, j))
        )

    def _seen(self, values: Tensor) -> Tensor:
        return Tensor.build(self.shape, lambda i: select(self.missing.at(i), 0.0, values.at(i)))

    def log_marginal(self) -> Expr:
        """Each gap stands as an independent standard normal at zero, whose density is then taken out."""
        residual = self._seen(self.site.dist.centred(self.data))  # type: ignore[attr-defined]
        gaps = sum_over(self.shape[0], self.missing.at)
        return MvNormal(0.0, self.of_seen).log_density(residual) + 0.5 * math.log(2 * math.pi) * gaps

    def draw(self, code: Code) -> Tensor:
        """A draw of the whole row, corrected by its regression on the entries that are seen."""
        row = store(code, self.site.dist.draw(code))
        residual = self._seen(Tensor.build(self.shape, lambda i: self.data.at(i) - row.at(i)))
        correction = matmul(self.cov, store(code, matmul(spd_inv(self.of_seen), residual)))
        return Tensor.build(self.shape, lambda i: row.at(i) + correction.at(i))


def likelihood(item: Item) -> Expr:
    """What an item adds to the log weight when every state is drawn from its own distribution."""
    if item.role == "fill":
        assert isinstance(item.source, Site)
        return log_density(item, parameters_only=True) + Gaps(item.source).log_marginal()
    return log_density(item, parameters_only=item.role == "draw")


def _centred(block: Iterable[Statement]) -> Block:
    """The same code, with each standard variate at its median."""
    result: list[Statement] = []
    for s in block:
        if isinstance(s, Call) and s.result is not None and s.function in _CENTRES:
            result.append(Store(s.result[()], const(_CENTRES[s.function])))
        elif isinstance(s, Call) and s.function in _BULK_CENTRES and isinstance(first := s.args[0], Address):
            (code := Code()).fill(first.element.attr, _BULK_CENTRES[s.function])
            result += code.block
        else:  # a rejection loop needs fresh variates to end
            result.append(replace(s, body=_centred(s.body)) if isinstance(s, For | If) else s)
    return tuple(result)


class Bootstrap:
    """Draws each state from its own distribution. With `pins`, one particle follows a given path."""

    name = "the bootstrap proposal"
    defence = 0.1  # the share of the plain weights in those of the look-ahead

    def __init__(self, stage: Stage, pins: bool = False) -> None:
        self.stage, self.pins, self.structure = stage, pins, stage.structure
        self.items = [item for item in stage.structure.items if not item.guides]
        for item in self.items:
            if isinstance(item.source, Site) and item.role == "draw" and not item.source.dist.proper:
                raise Error(
                    f"{item.source.name} has an improper prior, so it cannot be drawn and there is no evidence",
                    item.span,
                    "Give it a wide but proper distribution.",
                )

    def keep(self, code: Code, element: Expr, value: Expr) -> None:
        value = within_bounds(self.structure.tracks[element.attr].array, value)
        code.set(element, self.stage.pinned(element, value) if self.pins else value)

    def plain(self, item: Item) -> Piece:
        """A defining item, as the model states it."""
        code, source = Code(), item.source
        if isinstance(source, Define):
            code.set(source.target, source.value)
        elif isinstance(source, Site) and item.role == "fill":
            gaps = Gaps(source)
            row = gaps.draw(code)
            with code.loop(gaps.shape[0]) as i, code.when(gaps.missing.at(i)):
                self.keep(code, gaps.latent.at(i), row.at(i))
        elif isinstance(source, Site):
            drawn = source.dist.draw(code)
            with code.elements(source.value.shape) as index:
                self.keep(code, source.value.at(*index), drawn if isinstance(drawn, Expr) else drawn.at(*index))
                code.add(self.stage.gain, unless_finite(source.value.at(*index)))
        return self.stage.across(item, code.block)

    def draws(self) -> Block:
        """Sets the step's states, and adds to the gains whatever `factors` leaves out."""
        return nest([self.plain(item) for item in self.items if item.defines])

    def factors(self) -> list[tuple[Item, Expr]]:
        return [(item, likelihood(item)) for item in self.items if item.role in ("draw", "fill", "weigh")]

    def _weights(self) -> Block:
        return nest([self.stage.weigh(item, value) for item, value in self.factors()])

    def _check(self, number: int, item: Item) -> Piece:
        code, check = Code(), item.source
        assert isinstance(check, Check)
        with code.when(~check.condition & (self.stage.log_weight + self.stage.gain > -INF)):
            code.set(control(engine.FAILED), number + 1)
            for position, value in enumerate(check.values[: engine.MOST_DETAILS]):
                code.set(control(engine.DETAILS + position), value)
        return self.stage.across(item, code.block, lanes=False)

    def step(self) -> tuple[Block, Expr]:
        checks = [self._check(n, item) for n, item in enumerate(self.structure.items) if item.role == "check"]
        reports = [self.plain(item) for item in self.items if item.role == "report"]
        return self.stage.finished(self.draws() + self._weights() + nest(checks + reports))

    def guess(self) -> tuple[Block, Expr]:
        """The step with its noise at the median: a guess at how well each particle will explain the next data."""
        return self.stage.finished(_centred(self.draws()) + self._weights())

    def blame(self) -> tuple[Block, Expr]:
        """The step, noting the first instance of a factor after which a block has no weight, or an infinite one."""
        stage, code = self.stage, Code()
        position = code.let(0.0)
        code.set(control(engine.FAILED), 0)
        code.extend(self.draws())
        log_weight = stage.log_weight + stage.gain
        for item, value in self.factors():
            scope, weigh = stage.weigh(item, value)
            with code.inside(scope):
                code.extend(weigh)
                code.set(position, position + 1)
                alive, infinite = code.let(0.0), code.let(0.0)
                counts = (Store(alive, log_weight > -INF, add=True), Store(infinite, log_weight.eq(INF), add=True))
                code.extend(stage.each(counts, lanes=False))
                with code.when((alive.eq(0) | (infinite > 0)) & control(engine.FAILED).eq(0)):
                    code.set(control(engine.POSITION_OF_FAILURE), select(infinite > 0, INF, position))
                    code.extend(self._note(item))
        return stage.finished(code.block)

    def _note(self, item: Item) -> Block:
        code, site = Code(), item.source
        code.set(control(engine.FAILED), self.structure.items.index(item) + 1)
        if isinstance(site, Site):
            for position, value in enumerate([*site.index, *[site.value.body] * (not site.value.rank)]):
                code.set(control(engine.DETAILS + position), value)
        return self.stage.across(replace(item, scope=()), code.block, lanes=False)[1]

    def density(self) -> tuple[Block, Expr]:
        """Weighs particles, whose latents for the step are in place, by the part of its density that reads the past."""
        memories = self.structure.memories()
        assigns = [self.plain(item) for item in memories if item.role == "assign"]
        terms = [(item, log_density(item)) for item, memory in memories.items() if memory and item.role != "assign"]
        return self.stage.finished(nest(assigns) + nest([self.stage.weigh(*term) for term in terms]))


class Guided(Bootstrap):
    """Draws from a user's model, in the steps where `usable` holds; what that leaves out, as the model states it."""

    name = "your proposal"

    def __init__(self, stage: Stage, pins: bool = False, usable: Expr = ONE) -> None:
        super().__init__(stage, pins)
        self.usable, self.guiding = usable, [item for item in self.structure.items if item.guides and item.defines]
        self.guided = {self._track(item) for item in self.guiding if item.role == "draw"}

    def _track(self, item: Item) -> object:
        return self.structure.tracks.get(item.source.array) if isinstance(item.source, Site) else None

    def _is_guided(self, item: Item) -> bool:
        return item.role == "draw" and self._track(item) in self.guided

    def _guide(self, item: Item) -> Piece:
        site, code = item.source, Code()
        if not isinstance(site, Site):
            return self.plain(item)
        drawn, target = site.dist.draw(code), self.structure.tracks[site.array].array
        low, high = target.bounds
        with code.elements(site.value.shape) as index:
            value = code.let(
                within_bounds(site.array, drawn if isinstance(drawn, Expr) else drawn.at(*index)), Kind.REAL
            )
            self.keep(code, site.value.at(*index), value)
            # The model's own code takes its bounds for granted, so a value beyond them is ruled out here.
            inside = all_of([value >= low, value <= high, abs(value) < INF])
            code.add(self.stage.gain, select(inside | (self.pins and self.stage.is_pinned), 0.0, -INF))
        own = log_density(item)
        code.add(self.stage.gain, select(own > -INF, -own, -INF))
        return self.stage.across(item, code.block)

    def draws(self) -> Block:
        code, stage = Code(), self.stage
        with code.when(self.usable):
            code.extend(nest([self._guide(item) for item in self.guiding]))
            code.extend(nest([self.plain(item) for item in self.items if item.defines and not self._is_guided(item)]))
            code.extend(nest([stage.weigh(item, log_density(item)) for item in self.items if self._is_guided(item)]))
        with code.when(self.usable.eq(0)):
            code.extend(super().draws())
            code.extend(nest([self.plain(item) for item in self.guiding if item.role == "assign"]))
        return code.block
