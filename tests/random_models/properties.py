"""What must hold of every model."""

import itertools
import math
import warnings

import numpy as np
import pytest
from hypothesis import assume
from scipy import special

import ppl
from ppl.compiler.rewrites.noncentred import hierarchical
from ppl.compiler.rewrites.sufficient import sufficient
from ppl.compiler.terms import density, or_impossible
from ppl.inference.plan import Problem
from ppl.inference.planning.candidates import Candidates
from ppl.inference.samplers.hamiltonian import Hamiltonian, Tuning
from tests import reference
from tests.agreement import Free, in_python, on_the_twin

ERRORS = 5.5  # thousands of means are compared in a long run


def close(expected):
    return pytest.approx(expected, rel=1e-8, abs=1e-8)


def compiled(case, form="loops"):
    try:
        return ppl.compile(ppl.parse(getattr(case, form)), case.data)
    except ppl.Error as error:
        assume("can never hold" not in error.message)  # a random requirement may well be impossible
        raise


def possible_states(case, model):
    return [state for state in case.states if np.isfinite(model.log_joint(state))]


def _strays(state, model):
    """The state with one continuous element moved, often out of its support."""
    for name, latent in model._program.graph.latents.items():
        if not latent.discrete and len(latent.positions) and latent.sites[0].dist.support().form in ("box", "ordered"):
            for position, step in ((0, -1.5), (0, 2.5), (-1, -1.5), (-1, 2.5)):
                moved = np.array(state[name])
                moved.reshape(-1)[latent.positions[position]] += step
                yield state | {name: moved}


def densities_agree(case, form):
    """Loops, arrays, the Python front end, the twin and the reference."""
    models = [compiled(case), compiled(case, "arrays")]
    models.append(in_python(getattr(case, form), models[0]))
    for state in case.states[:2]:
        expected = reference.log_joint(case.loops, case.data | state)
        assert [model.log_joint(state) for model in models] == close([expected] * 3)
    for state in _strays(case.states[0], models[0]):
        try:
            expected = reference.log_joint(case.loops, case.data | state)
        except ValueError:  # SciPy refuses some invalid parameters
            expected = -np.inf
        assert [model.log_joint(state) for model in models] == close([expected] * 3), state
    for state in possible_states(case, models[0])[:1]:
        value, expected = on_the_twin(models[0], state)
        assert value == close(models[0].log_joint(state))
        for model in models:
            for name, found in model.grad(state).items():
                np.testing.assert_allclose(found, expected[name], rtol=1e-5, atol=1e-6, equal_nan=False, err_msg=name)


def conditionals_follow_the_joint(case, form):
    """Returns the families of those that were checked."""
    model, families = compiled(case, form), []
    for state in possible_states(case, model)[:1]:
        for name, latent in model._program.graph.latents.items():
            try:
                conditional = model.conditional(name, state)
            except ppl.Error as error:
                assert "no closed form" in error.message or "too many values" in error.message
                continue
            rank = max(site.value.rank * (site.dist.support().form != "box") for site in latent.sites)
            for other in case.states:
                moved, at = np.array(state[name]), np.unravel_index(latent.positions[-1], latent.output.shape)
                at = at[: len(at) - rank * (latent.sites[0].dist.name != "Ordered")]
                moved[at] = np.asarray(other[name])[at]
                if np.array_equal(np.isnan(moved), np.isnan(state[name])) and latent.name[0] not in "mk":
                    change = np.nansum(conditional.logpdf(moved)) - np.nansum(conditional.logpdf(state[name]))
                    expected = model.log_joint(state | {name: moved}) - model.log_joint(state)
                    assert change == pytest.approx(expected, rel=1e-7, abs=1e-7), (name, conditional)
            families.append(conditional.family)
    return families


def rewrites_keep_the_target(case, form):
    """Returns the names of those that applied."""
    model = compiled(case, form)
    program, applied = model._program, []
    graph, vectors = program.graph, [program.complete(state) for state in possible_states(case, model)]
    terms, reductions = sufficient(program.terms)
    if reductions:
        block, result = density(graph, terms)
        kernel = program.kernel(block, or_impossible(result[()]))
        assert [kernel.bind(v)() for v in vectors] == close([program.log_joint.bind(v)() for v in vectors])
        applied.append("sufficient")
    names = [name for name, latent in graph.latents.items() if not latent.discrete]
    if not (names and vectors) or graph.varying:
        return applied
    Free(program, vectors[0], names).assert_has_the_jacobian()
    if sites := list(hierarchical(graph, names)):
        Free(program, vectors[0], names, standardised=sites).assert_has_the_jacobian()
        applied.append("noncentre")
    problem = Problem(program)
    candidate = Candidates(problem, problem.names, Tuning()).marginal()
    for free in [step.space.free for step in candidate.steps if isinstance(step, Hamiltonian)] if candidate else ():
        summed = [graph.latents[each.name] for each in free.sums]
        if math.prod(each.count**each.array.size for each in free.sums) <= 1000:
            marginal = Free(program, vectors[0], names, free.terms, free.sums, list(free.standardised))
            whole = Free(program, vectors[0], names, program.terms, standardised=list(free.standardised))
            pairs = [(marginal.density(u), _summed(whole, summed, u)) for u in whole.points()]
            if np.isfinite(pairs).all():
                assert pairs[1][0] - pairs[0][0] == close(pairs[1][1] - pairs[0][1])
                marginal.assert_has_the_gradient()
                applied.append("sum_out")
    return applied


def _settings(latents):
    """The places of some discrete latents in the state, and every row of values that they can take."""
    places = np.concatenate([v.offset + v.slots for v in latents])
    ranges = [range(int(v.array.bounds[0]), int(v.array.bounds[1]) + 1) for v in latents for _ in v.slots]
    return places, math.prod(map(len, ranges)), itertools.product(*ranges)


def _summed(free, latents, u):
    """The coordinates must stand for the same values whatever the summed latents are."""
    (places, _, rows), logs, start = _settings(latents), [], free.state.copy()
    values = np.delete(free.constrained(u), places)
    for free.state[places] in rows:
        np.testing.assert_allclose(np.delete(free.constrained(u), places), values)
        logs.append(free.density(u) + free.rest())
    free.state[:] = start
    return special.logsumexp(logs)


def _squashed(x):
    """A bounded statistic, which also tells whether an element exists."""
    return np.where(np.isnan(x), 2.0, x / (1 + np.abs(x)))


def enumerated(model, most=20_000):
    """The mean and sd of each element's statistic, and the log evidence. None if there are too many states."""
    program = model._program
    latents = program.graph.latents.values()
    places, count, rows = _settings(latents)
    if count > most:
        return None
    states = np.repeat(program.blank_state()[None], count, axis=0)
    states[:, places] = list(rows)
    values = {v.name: _squashed(program.values(v.name, states)).reshape(len(states), -1) for v in latents}
    distinct = np.unique(np.hstack(list(values.values())), axis=0, return_index=True)[1]
    logs = np.array([program.log_joint.bind(row)() for row in states[distinct]])
    if logs.max() == -np.inf:
        return None
    weights, moments = special.softmax(logs), {}
    for name, table in values.items():
        mean = weights @ table[distinct]
        moments[name] = mean, np.sqrt(weights @ (table[distinct] - mean) ** 2), 0.0
    return moments, special.logsumexp(logs)


def _moments(post, name):
    statistics = {key: lambda x, key=key: post._columns[key](_squashed(x)) for key in ("mean", "sd", "mcse")}
    found = post._each(name, statistics, np.arange(math.prod(post[name].shape[2:])))
    return found["mean"], found["sd"], np.nan_to_num(found["mcse"])


def weighted_from_the_prior(model):
    """The same moments by likelihood weighting. None if that is too noisy to judge by."""
    post = ppl.infer(model, method="is", draws=200_000, seed=0, progress=False)
    moments = {name: _moments(post, name) for name in model._program.graph.latents}
    return None if any((30 * error > sd + 1e-9).any() for _, sd, error in moments.values()) else moments


def method_agrees(model, moments, method, **options):
    """Or else it says that it should not be trusted. Returns the result, or None if it refused or warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ppl.InferenceWarning)
        try:
            post = ppl.infer(model, method=method, seed=1, progress=False, workers=1, **options)
        except ppl.Error:
            if method == "auto":
                raise
            return None
    if any(w.category is ppl.InferenceWarning for w in caught):
        return None
    for name, (mean, sd, own_error) in moments.items():
        found, _, error = _moments(post, name)
        draws = math.prod(post[name].shape[:2])
        allowed = ERRORS * np.hypot(np.maximum(error, sd / math.sqrt(draws)), own_error) + 20 / draws
        assert (np.abs(found - mean) <= allowed).all(), (method, name, found, mean, error, post.plan)
    return post
