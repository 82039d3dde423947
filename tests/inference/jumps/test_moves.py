"""Each kind of move, on its own, returns the prior without data and the exact posterior with it."""

import math
from dataclasses import replace

import numpy as np
import pytest

import ppl
from ppl.compiler import transforms
from ppl.graph.code import start_of
from ppl.graph.expr import const
from ppl.graph.scalar import log
from ppl.inference.jumps import births
from ppl.inference.jumps.coordinates import Coordinates
from ppl.inference.jumps.growth import Growth
from ppl.inference.jumps.linear import Subset
from ppl.inference.jumps.move import Jump, counters
from ppl.inference.jumps.plan import Planner
from ppl.inference.plan import problem_of
from ppl.inference.running.driver import sample
from ppl.inference.settings import Settings
from ppl.runtime import subsets
from ppl.runtime.jit import helper, routine
from ppl.runtime.subsets import _HEADER, _join, _leave, _parts
from tests.exact import assert_mean_of, assert_moments
from tests.inference.jumps.cases import CASES


@helper
def _log_determinant(memory, n):
    lower, total = _parts(memory, n)[4], 0.0
    for r in range(int(memory[0])):
        total += math.log(lower[r * n + r])
    return total


@routine("d:ppiid")
def _include_without_determinant(memory, system, n, j, wanted):
    if (memory[_HEADER + j] > 0) == (wanted > 0):
        return 0.0
    before = _log_determinant(memory, n)
    gain = _join(memory, system, n, j) if wanted > 0 else _leave(memory, n, j)
    return gain + _log_determinant(memory, n) - before


def _zero(*_):
    return const(0.0)


def _from_free_without_jacobian(array, value):
    return replace(transforms.to_interval(value, *births._ends(array)), log_jacobian=const(0.0))


def _draw_without_determinant(original):
    def draw(self, code, forced, source):
        total = original(self, code, forced, source)
        return total - code.call(_determinant, start_of(self.memory), self.linear.size)

    return draw


@routine("d:pi")
def _determinant(memory, n):
    return _log_determinant(memory, n)


def _conditional_without_scale(original):
    """The density of a Gamma draw, as if its division by the rate had no Jacobian."""

    def propose(self, code, site, conditional=None):
        original(self, code, site, conditional)
        if conditional:
            code.add(self.total, -log(conditional.at(code, site.value.body)["rate"]))

    return propose


PLANTS = {
    "fit": (births, "from_free", _from_free_without_jacobian),
    "new weight": (Growth, "weight_birth_jacobian", staticmethod(_zero)),
    "split weight": (Growth, "weight_split_jacobian", staticmethod(_zero)),
    "split value": (Growth, "value_split_jacobian", staticmethod(_zero)),
    "coordinates": (Coordinates, "log_jacobian", staticmethod(_zero)),
    "integral": (subsets, "include", _include_without_determinant),
    "block": (Subset, "draw", _draw_without_determinant(Subset.draw)),
    "conditional": (births.Births, "propose", _conditional_without_scale(births.Births.propose)),
}
# The case, the kinds of move that it is left with, the Jacobian that is taken out, and whether the test is quick.
MOVES = [
    ("list", "resize", "fit", False),
    ("list", "birth death", "fit", False),
    ("ordered list", "birth death", None, False),
    ("ordered list", "leap redraw", "coordinates", False),
    ("mixture", "birth death", "new weight", True),
    ("mixture", "split merge", "split weight", True),
    ("mixture", "split merge", "split value", False),
    ("ordered mixture", "birth death", "new weight", False),
    ("ordered mixture", "split merge", "split value", False),
    ("labelled mixture", "birth death", "new weight", False),
    ("labelled mixture", "split merge", "split weight", False),
    ("hidden Markov", "birth death", "new weight", False),
    ("hidden Markov", "split merge", "split value", False),
    ("bivariate mixture", "split merge", "split weight", False),
    ("conjugate segments", "birth death", "conditional", False),
    ("segments", "birth death", "fit", False),
    ("segments", "split merge", "split value", False),
    ("ordered segments", "birth death", "fit", False),
    ("ordered segments", "split merge", "split value", True),
    ("branches", "switch", "fit", True),
    ("branches", "leap redraw", "coordinates", True),
    ("threshold", "switch", "fit", False),
    ("tied", "joint", "fit", False),
    ("indicators", "add drop swap", "fit", True),
    ("conjugate indicators", "add drop swap", "conditional", False),
    ("logistic selection", "add drop swap", None, False),
    ("logistic selection", "refit redraw swap", "block", False),
    ("selection", "add drop swap", "integral", True),
    ("order", "up down", "integral", False),
    ("shrinking order", "resize", "block", False),
]


def _rows(planted):
    chosen = [row for row in MOVES if row[2] or not planted]
    return [
        pytest.param(*row[:3], id="-".join(filter(None, row[:3])), marks=[] if row[3] else [pytest.mark.long])
        for row in chosen
    ]


def run_with_only(name, kinds, observed):
    program = ppl.compile(ppl.parse(CASES[name].text), CASES[name].data(observed))._program
    problem, steps = problem_of(program), []
    for step in Planner(problem).steps:
        if isinstance(step, Jump):
            edits = [edit for edit in step.edits if edit.kinds[0].split()[0] in kinds.split()]
            step.edits, step.statistics = edits, counters([kind for edit in edits for kind in edit.kinds])
        counted = {name.split()[1] for name in step.statistics if name.startswith("accepted")}
        steps += [step] if counted <= set(kinds.split()) and (counted or not isinstance(step, Jump)) else []
    settings = Settings("rjmcmc", np.random.SeedSequence(1), draws=6000, warmup=300, chains=4, progress=False)
    post = sample(program, problem.cycle(steps), settings)
    accepted = {key.split()[1] for key, counts in post.stats.items() if key.startswith("accepted") and counts.any()}
    assert accepted == set(kinds.split())
    return post


def assert_exact(post, name, observed):
    probabilities, mean = CASES[name].exact(observed)
    exact = enumerate(probabilities, CASES[name].lowest)
    errors = [assert_mean_of(post, "k", lambda x, k=k: x == k, probability) for k, probability in exact]
    assert_moments(post, "h", mean)
    assert max(errors) < 0.02


@pytest.mark.parametrize("observed", [False, True], ids=["prior", "posterior"])
@pytest.mark.parametrize(("name", "kinds", "plant"), _rows(planted=False))
def test_a_move_keeps_the_exact_distribution(name, kinds, plant, observed):
    assert_exact(run_with_only(name, kinds, observed), name, observed)


@pytest.mark.parametrize("observed", [pytest.param(False, marks=pytest.mark.long), True], ids=["prior", "posterior"])
@pytest.mark.parametrize(("name", "kinds", "plant"), _rows(planted=True))
def test_a_missing_jacobian_is_caught(name, kinds, plant, observed, monkeypatch):
    monkeypatch.setattr(*PLANTS[plant])
    post = run_with_only(name, kinds, observed)
    with pytest.raises(AssertionError, match="but exactly"):
        assert_exact(post, name, observed)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_all_the_moves_together(name):
    post = ppl.infer(ppl.parse(CASES[name].text), CASES[name].data(True), "rjmcmc", draws=5000, seed=2, progress=False)
    assert_exact(post, name, True)
