"""Moves that the user writes: Cemgil's polar move, and the split and merge of Andrieu et al. (2003, section 3.7)."""

import functools
import math

import numpy as np
import pytest
from scipy import integrate

import ppl
from ppl.inference.jumps import bijections, own
from ppl.inference.jumps.ledger import ROWS
from ppl.inference.running.runner import start_chain
from ppl.inference.steps import Transition
from ppl.runtime.jit import KERNEL, floats, integers, routine, run_kernel
from tests.exact import assert_mean_of, assert_moments
from tests.inference.jumps.cases import CASES
from tests.inference.jumps.test_moves import assert_exact

ELLIPSE = """
m ~ Bernoulli(0.5)
if m == 0:
    r ~ Uniform(0, 1)
    factor -r
else:
    x ~ Uniform(-3, 3)
    y ~ Uniform(-1, 1)
    require (x / 3)**2 + y**2 <= 1
    factor log(12) - ((x - 1.5)**2 + (y - 1)**2) / 8
"""
TO_PLANE = """
require current_m == 0
angle ~ Uniform(-pi, pi)
m = 1
x = 3 * current_r * cos(angle)
y = current_r * sin(angle)
"""
TO_LINE = """
require current_m == 1
m = 0
r = sqrt((current_x / 3)**2 + current_y**2)
angle = atan2(current_y, current_x / 3)
"""
# The new component goes to any place; the other half of the pair stays where the old one was.
SPLIT = """
require current_k < 3
j ~ DiscreteUniform(0, current_k - 1)
place ~ DiscreteUniform(0, current_k)
share ~ Beta(2, 2)
u ~ Normal(0, 1)
k = current_k + 1
for i in range(k):
    old = j if i == place else i - (i > place)
    w[i] = current_w[old] * (1 if old != j else share if i == place else 1 - share)
    rate[i] = current_rate[old] * (1 if old != j else exp(u) if i == place else exp(-u))
gone = place
kept = j
"""
MERGE = """
require current_k > 1
gone ~ DiscreteUniform(0, current_k - 1)
kept ~ DiscreteUniform(0, current_k - 2)
partner = kept + (kept >= gone)
k = current_k - 1
for i in range(k):
    old = i + (i >= gone)
    w[i] = current_w[old] + (current_w[gone] if i == kept else 0)
    rate[i] = sqrt(current_rate[old] * current_rate[gone]) if i == kept else current_rate[old]
j = kept
place = gone
share = current_w[gone] / (current_w[gone] + current_w[partner])
u = log(current_rate[gone] / current_rate[partner]) / 2
"""


@functools.cache
def ellipse():
    return ppl.compile(ppl.parse(ELLIPSE))


def polar(forward=TO_PLANE, back=TO_LINE, **options):
    moves = {"polar": tuple(ppl.parse(half) if isinstance(half, str) else half for half in (forward, back))}
    options = {"automatic": False, "draws": 5000, "seed": 1, "progress": False} | options
    return ppl.infer(ellipse(), method="rjmcmc", moves=moves, **options)


def assert_ellipse(post):
    def density(angle, r):
        return 3 * r * math.exp(-((3 * r * math.cos(angle) - 1.5) ** 2 + (r * math.sin(angle) - 1) ** 2) / 8)

    plane, line = integrate.dblquad(density, 0, 1, 0, 2 * math.pi)[0], 1 - math.exp(-1)
    assert_moments(post, "m", plane / (plane + line), least_ess=1000)
    assert_mean_of(post, "r", lambda r: r, (1 - 2 / math.e) / line)


def split_and_merge(observed, split=SPLIT, merge=MERGE):
    case, moves = CASES["mixture"], {"split": (ppl.parse(split), ppl.parse(merge))}
    options = {"moves": moves, "automatic": False, "draws": 8000, "seed": 1, "progress": False}
    return ppl.infer(ppl.parse(case.text), case.data(observed), "rjmcmc", **options)


@routine(KERNEL)
def _without_jacobian(c, ledger, unused, n):
    return run_kernel(integers(c[1]), ledger, unused, n) - floats(c[2])[3]


@pytest.fixture
def no_jacobian(monkeypatch):
    def edit(kinds, start, tries):
        def planted(chain):
            mover = start(chain)
            return Transition.of(_without_jacobian, [mover, mover.report[bijections.FINE]], parts=[mover])

        return original(kinds, planted, tries)

    original = own.Edit
    monkeypatch.setattr(own, "Edit", edit)


def test_the_polar_move_alone_gives_the_exact_answer():
    post = polar()
    assert_ellipse(post)
    assert list(post.acceptance().index) == ["polar forward", "polar back"]
    assert not post.warnings


def test_the_polar_move_in_python_and_beside_the_automatic_ones():
    @ppl.model
    def to_plane(current_m, current_r):
        ppl.require(current_m == 0)
        angle = ppl.sample("angle", ppl.Uniform(-np.pi, np.pi))
        ppl.deterministic("m", 1)
        ppl.deterministic("x", 3 * current_r * np.cos(angle))
        ppl.deterministic("y", current_r * np.sin(angle))

    post = polar(to_plane, automatic=True)
    assert_ellipse(post)
    assert (post.acceptance().loc[["polar forward", "switch (m)"], "accepted"] > 0).all()


def test_the_polar_move_needs_its_jacobian(no_jacobian):
    with pytest.raises(AssertionError, match="but exactly"):
        assert_ellipse(polar())


@pytest.mark.parametrize("observed", [pytest.param(False, marks=pytest.mark.long), True], ids=["prior", "posterior"])
def test_a_split_and_a_merge(observed):
    assert_exact(split_and_merge(observed), "mixture", observed)


@pytest.mark.long
@pytest.mark.parametrize("observed", [False, True], ids=["prior", "posterior"])
def test_a_split_needs_its_jacobian(observed, no_jacobian):
    with pytest.raises(AssertionError, match="but exactly"):
        assert_exact(split_and_merge(observed), "mixture", observed)


def test_the_split_of_the_nearest_pair_from_andrieu_et_al():
    """mu -+ u beta with u ~ Uniform(0, 1), and a merge only of neighbours closer than 2 beta."""
    model = ppl.parse("k ~ DiscreteUniform(1, 4)\nmu[:k] ~ Ordered(Normal(0, 1))")
    split = """
    require current_k < 4
    j ~ DiscreteUniform(0, current_k - 1)
    u ~ Uniform(0, 1)
    k = current_k + 1
    for i in range(k):
        mu[i] = current_mu[i - (i > j)] + 0.7 * u * ((i == j + 1) - (i == j))
    pair = j
    """
    merge = """
    require current_k > 1
    pair ~ DiscreteUniform(0, current_k - 2)
    k = current_k - 1
    for i in range(k):
        mu[i] = (current_mu[i + (i > pair)] + current_mu[i + (i >= pair)]) / 2
    j = pair
    u = (current_mu[pair + 1] - current_mu[pair]) / 1.4
    """
    moves = [(ppl.parse(split), ppl.parse(merge))]
    post = ppl.infer(model, method="rjmcmc", moves=moves, automatic=False, draws=8000, seed=1, progress=False)
    assert_moments(post, "k", 2.5, math.sqrt(1.25), least_ess=500)

    program = ppl.compile(model)._program
    chain = start_chain(program, np.random.SeedSequence(0), 0, program.pack({"k": 1}))
    mover = own.Mover(own.Move(program, own.own_moves(moves)[0]), chain)
    while chain.state[0] == 1:
        bijections.attempt(mover.context, np.zeros(ROWS * len(chain.state)), None, 0)
    assert math.exp(mover.report[bijections.FINE, 3]) == pytest.approx(2 * 0.7)  # the paper's Jacobian


@pytest.mark.parametrize(
    ("forward", "back", "message"),
    [
        (  # the inverse as the paper prints it, with an arccos
            TO_PLANE,
            TO_LINE.replace("atan2(current_y,", "atan2(abs(current_y),"),
            "not inverses: going (forward|back) and returning turns",
        ),
        (TO_PLANE.replace("-pi, pi", "0, 2 * pi"), TO_LINE, "not inverses: going forward and returning turns angle"),
        (TO_PLANE.replace("y = current_r * sin(angle)", ""), TO_LINE, "dimensions do not match.*forward, y comes to"),
        (TO_PLANE, TO_LINE.replace("angle =", "other ="), "dimensions do not match.*back, angle comes to exist"),
        (TO_PLANE.replace("~ Uniform(-pi, pi)", "= 1"), TO_LINE, "takes [12] real numbers and gives [12]"),
        (TO_PLANE, TO_LINE.replace("current_m == 1", "current_m == 1 and current_x > 2.999"), "never applies"),
        (TO_PLANE.replace("x =", "x[:2] ="), TO_LINE, r"x has shape \(\), but the move gives it shape \(2,\)"),
        ("x ~ Normal(0, 1)", TO_LINE, "draws x, which is a latent of the model"),
        ("z = 1", TO_LINE, "assigns no latent"),
        (TO_PLANE + "factor angle", TO_LINE, "cannot observe data or use factor"),
    ],
)
def test_a_faulty_move_is_refused_before_the_run(forward, back, message):
    with pytest.raises(ppl.Error, match=message):
        polar(forward, back, draws=1, warmup=0, chains=1)


@pytest.mark.long
def test_weights_that_do_not_sum_to_one_are_refused():
    with pytest.raises(ppl.Error, match=r"simplex that ends in w.* sums to"):
        split_and_merge(True, SPLIT.replace("else 1 - share", "else 0.5"))


@pytest.mark.parametrize("moves", [[], "up.ppl", {"a": ("up.ppl",)}, 3])
def test_moves_must_be_pairs(moves):
    with pytest.raises(ppl.Error, match="pair"):
        ppl.infer(ellipse(), method="rjmcmc", moves=moves)
