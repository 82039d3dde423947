"""Starting points: the best of several tries, from the prior and from near the origin of the free coordinates."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler.forward import draw_site, in_model_order, within_bounds
from ppl.compiler.terms import Term, dependencies, through
from ppl.compiler.transforms import TRANSFORMS, Event, Mapped
from ppl.errors import Error
from ppl.graph.code import Code, argument, flat_index
from ppl.graph.context import show_number
from ppl.graph.evaluate import Instances
from ppl.graph.expr import Array, Expr, Kind, const
from ppl.graph.model import Require, Site
from ppl.graph.occurrences import occurrences
from ppl.graph.scalar import select
from ppl.graph.tensor import Tensor
from ppl.inference.program import Program
from ppl.inference.steps import Chain

_RADII = (2.0, 2.0, 2.0, 2.0, 1.0, 1.0, 1.0, 1.0, 0.5, 0.5, 0.1, 0.1, *[0.0] * 6)  # 0 stands for the prior
_MORE_TRIES, _REPAIRS = 500, 400
_EXTREME = 1e12  # a vague prior's draws can be so far out that no warm-up would bring them back


def _near_origin(code: Code, site: Site, radius: Expr) -> None:
    transform = TRANSFORMS[site.dist.support().form]
    size = transform.size(*site.value.shape)
    coordinates = Array("free", (int(transform.size(*[const(int(n.high)) for n in site.value.shape]).low),))
    with code.loop(size) as k:
        code.set(coordinates[k], radius * (2 * code.call("random.uniform") - 1))

    def scratch(*shape: Expr) -> Tensor:
        return Tensor.of(Array("scratch", tuple(int(n.high) for n in shape)), shape)

    def keep(code: Code, element: Expr, mapped: Mapped) -> None:
        code.set(element, within_bounds(element.attr, mapped.value))

    transform.constrain(code, Event(site.dist.support(), site.value, lambda k: coordinates[k], scratch, keep))


def _proposer(program: Program) -> Kernel:
    """Fills the state. `a` holds a radius, 0 for the prior, and then the user's values, NaN where there are none."""
    graph = program.graph
    given = argument("a", (1 + graph.state_size,))
    blocks = {}
    for latent in graph.latents.values():
        for site in latent.sites:
            code = Code()
            with code.when(latent.discrete or given[0].eq(0)):
                draw_site(code, site)
            if not latent.discrete:
                with code.when(given[0] > 0):
                    _near_origin(code, site, given[0])
            with code.inside(site.value.loops):
                own = given[1 + latent.offset + flat_index(site.value.body.args, latent.array.shape)]
                code.set(site.value.body, select(own.eq(own), own, site.value.body))
            blocks[site] = code.block
    return program.kernel(in_model_order(graph, blocks))


def _is_extreme(program: Program, state: np.ndarray) -> bool:
    for latent in program.graph.latents.values():
        values = np.abs(state[latent.place])
        if values.size and (values.max() > _EXTREME or (not latent.discrete and values.min() < 1 / _EXTREME)):
            return True
    return False


class Starter:
    def __init__(self, program: Program, chain: Chain, given: np.ndarray | None = None) -> None:
        self.program, self.state, self.generator = program, chain.state, chain.generator
        self.request = np.full(1 + len(chain.state), np.nan)
        if given is not None:
            self.request[1:] = given
        self.propose = program.cached("starting points", lambda: _proposer(program)).bind(chain.state, chain.stream)
        self.log_joint = program.log_joint.bind(chain.state)

    def attempt(self, radius: float) -> float:
        self.request[0] = radius
        self.propose(self.request)
        value = self.log_joint()
        return value if value < math.inf and not np.isnan(self.state).any() else -math.inf

    def find(self) -> None:
        """Leave a state of finite density in the chain."""
        self.state[:] = self.program.blank_state()
        best, best_state = -math.inf, None
        for radius in _RADII:
            value = self.attempt(radius)
            if value > best and (radius or best_state is None or not _is_extreme(self.program, self.state)):
                best, best_state = value, self.state.copy()
        if best_state is not None:
            self.state[:] = best_state
        elif not any(
            self.attempt(self._any_radius()) > -math.inf for _ in range(_MORE_TRIES * (len(self.state) < 1000))
        ):
            self.repair()
        self.program.check(self.state[None])

    def _any_radius(self) -> float:
        return float(self.generator.choice([0, 0, 0.1, 1, 2, 2, 5, 10, 20]))

    def failures(self) -> Iterator[tuple[Term, Instances]]:
        memory = self.program.with_stored(self.program.graph.memory(self.state))
        for term in self.program.whole_terms:
            instances = Instances(term.scope, memory)
            instances.keep(~np.isfinite(instances(term.log_value)))
            if instances.count:
                yield term, instances

    def _blamed(self) -> np.ndarray:
        """The entries of the state that a term with no finite value reads."""
        graph, blamed = self.program.graph, np.zeros(len(self.state), bool)
        stored = dependencies(graph)
        for term, instances in self.failures():
            for latent in graph.latents.values():
                blamed[latent.place] |= latent.array in through(term.reads & stored.keys(), stored)
            for frames, element in occurrences(term.expressions, graph.offsets):
                inner = instances.extended(frames)
                blamed[graph.offsets[element.attr] + inner.positions(element)] = True
        return blamed & np.isnan(self.request[1:])

    def repair(self) -> None:
        """Draw again only what the failing terms read (Moser and Tardos, 2010), reaching further each time."""
        self.attempt(1.0)
        latents = self.program.graph.latents.values()
        for round_ in range(_REPAIRS if len(self.state) < 10_000 else _REPAIRS // 5):
            before, blamed = self.state.copy(), self._blamed()
            if not blamed.any():
                break
            self.attempt(1.0 if round_ < 20 else self._any_radius())
            has_discrete = any(latent.discrete and blamed[latent.place].any() for latent in latents)
            for latent in latents:
                forms = {site.dist.support().form for site in latent.sites}
                if has_discrete and not latent.discrete and round_ % 8 != 7:
                    blamed[latent.place] = False
                elif forms != {"box"}:
                    blamed[latent.place] = blamed[latent.place].any()
                elif round_ % 2 and (latent.discrete or round_ > 100):
                    self.state[latent.place] = self._far_values(latent.array, round_)
            self.state[:] = np.where(blamed, self.state, before)
            if math.isfinite(self.log_joint()):
                return
        raise self._explain()

    def _far_values(self, array: Array, round_: int) -> np.ndarray:
        low, high = array.bounds
        if high - low < 1e6:
            values = self.generator.uniform(low, high + (array.kind is not Kind.REAL), array.size)
        else:
            sign = 1 if low >= 0 else self.generator.choice([-1, 1], array.size)
            values = sign * np.exp(self.generator.uniform(0, min(2 + round_ / 4, 25), array.size))
        return np.clip(values if array.kind is Kind.REAL else np.floor(values), low, high)

    def _explain(self) -> Error:
        with_init = not np.isnan(self.request[1:]).all()
        lead = "no valid starting point was found" + " with these values of init=" * with_init
        hint = "Check that the data are possible under the model, or give a starting point with init=."
        self.attempt(1.0)
        for term, instances in self.failures():
            at, source = instances.one(0), term.source
            if isinstance(source, Site):
                index = f"[{', '.join(show_number(at(i)) for i in source.index)}]" if source.index else ""
                broken = next((c for c in source.conditions if c.holds is term.value), None)
                if broken:
                    reason = broken.message.format(*[show_number(at(v)) for v in broken.values])
                    if re.search(r"the p of (Bernoulli|Binomial) ", broken.message):
                        hint = f"If that value is a log-odds, pass it as logit=.\n  {hint}"
                else:
                    value = "" if source.value.rank else f" at {show_number(at(source.value.body))}"
                    reason = f"its log density{value} is {show_number(at(term.log_value))}"
                what = f"the term {source.name}{index} ~ {source.dist.name} is not finite; at one try, {reason}"
            else:
                what = (
                    "this requirement was never met"
                    if isinstance(source, Require)
                    else f"this factor is {at(term.value)}"
                )
            return Error(f"{lead}: {what}", source.span, hint)
        return Error(f"{lead}: the log joint overflows", hint=hint)
