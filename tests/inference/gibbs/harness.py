"""Runs the update of some latents with the rest held still, and judges its draws by the log joint alone."""

import itertools
import warnings

import numpy as np

import ppl
from ppl.compiler.forward import MOST_ROWS, ROWS, each_state
from ppl.compiler.terms import density, or_impossible
from ppl.graph.code import Code, argument
from ppl.inference.plan import Problem
from ppl.inference.settings import streams
from ppl.inference.steps import Chain
from ppl.runtime.jit import KERNEL, prototype
from tests.inference.gibbs.reader import Reader

KOLMOGOROV = 2.6  # a true sample exceeds this over the root of its size three times in a million
SIGMAS = 5


class Held:
    """A model at a state. Latents that `state` leaves out start at 0.5, or at the nearest value in their support."""

    def __init__(self, text, data=None, state=None, names=("x",), **options):
        self.compiled = ppl.compile(ppl.parse(text.replace("; ", "\n")), data or {})
        self.program, self.names = self.compiled._program, names
        given = self.program.pack(state or {})
        self.vector = np.where(np.isnan(given), self.program.blank_state(), given)
        (self.sweep,) = Problem(self.program).gibbs(names, **options)
        latents = [self.program.graph.latents[name] for name in names]
        self.places = [(latent, latent.offset + slot) for latent in latents for slot in latent.slots]
        assert np.isfinite(self.log_joints(self.vector[None])[0])

    @property
    def how(self):
        return "; ".join(how for _, how in self.sweep.describe())

    def state(self, vector=None):
        vector = self.vector if vector is None else vector
        return {name: self.program.values(name, vector[None])[0] for name in self.program.graph.latents}

    def log_joints(self, states):
        def make():
            block, result = density(self.program.graph, self.program.terms)
            body, code = Code(), Code()
            body.set(result[()], 0.0)
            body.extend(block)
            body.set(argument("b", (MOST_ROWS,))[ROWS.var], or_impossible(result[()]))
            each_state(self.program.graph, code, body.block)
            return self.program.kernel(code.block)

        rows = np.ascontiguousarray(states).reshape(-1, len(self.vector))
        values = np.empty(len(rows))
        self.program.cached("log joints", make).bind(self.vector.copy())(rows, values, len(rows))
        return values.reshape(states.shape[:-1])

    def draws(self, count, thin=1):
        """States after each `thin` sweeps. The sweep's own check must find nothing wrong."""
        chain = Chain(self.vector.copy(), *streams(np.random.SeedSequence(1)), 100)
        with warnings.catch_warnings():
            warnings.simplefilter("error", ppl.InferenceWarning)
            transition = self.sweep.start(chain)
        run, context = prototype(KERNEL)(int(transition.context[0])), transition.context.ctypes.data
        states, pauses = np.empty((count, len(self.vector))), transition.pauses
        for n in range(-chain.warmup, count * thin):
            if n in pauses:
                transition.adapt(n)
            run(context, None, None, n)
            states[max(n, 0) // thin] = chain.state
        return states

    def ranks(self, states, latent, place):
        """Where each draw of one element lies in its conditional given the others: uniform, if the draws are right."""
        values, (low, high) = states[:, place], latent.array.bounds
        if latent.discrete:
            grid = np.arange(max(low, values.min() - 20), min(high, values.max() + 20) + 1)
        else:
            inner = np.quantile(values, (1 - np.cos(np.linspace(0, np.pi, 200))) / 2)
            beyond = np.geomspace(1e-9, 1e3, 50) * (inner[150] - inner[50])
            grid = np.unique(np.clip([*inner[0] - beyond, *inner, *inner[-1] + beyond], low, high))
        points = grid if latent.discrete else (grid[1:] + grid[:-1]) / 2
        moved = np.repeat(states[: 1 if len(self.places) == 1 else None, None], len(points), axis=1)
        moved[..., place] = points
        logs = self.log_joints(moved)
        masses = np.exp(logs - logs.max(axis=1, keepdims=True)) * (1 if latent.discrete else np.diff(grid))
        masses = np.broadcast_to(masses / masses.sum(axis=1, keepdims=True), (len(values), len(points)))
        cell = np.clip(np.searchsorted(grid, values, side="right") - 1, 0, len(points) - 1)
        within = np.random.default_rng(0).random(len(values))
        if not latent.discrete:
            within = (values - grid[cell]) / np.diff(grid)[cell]
        rows = np.arange(len(values))
        return np.cumsum(masses, axis=1)[rows, cell] - (1 - within) * masses[rows, cell]

    def assert_draws_follow_the_log_joint(self, thin=1, count=None):
        states = self.draws(count or (8000 if len(self.places) == 1 else 2000), thin)
        for latent, place in self.places[:: max(len(self.places) // 5, 1)]:
            ranks = np.sort(self.ranks(states, latent, place))
            distance = np.abs(ranks - (np.arange(len(ranks)) + 0.5) / len(ranks)).max()
            assert distance < KOLMOGOROV / np.sqrt(len(ranks)), (latent.name, place, distance)
        return states

    def assert_frequencies_match(self, count=8000, thin=1):
        """For a few discrete elements: every combination turns up as often as it should."""
        ranges = [range(int(latent.array.bounds[0]), int(latent.array.bounds[1]) + 1) for latent, _ in self.places]
        places, combinations = [place for _, place in self.places], np.array(list(itertools.product(*ranges)))
        every = np.repeat(self.vector[None], len(combinations), axis=0)
        every[:, places] = combinations
        logs = self.log_joints(every)
        chances = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
        drawn = (self.draws(count, thin)[:, places] - combinations[0]).astype(int)
        seen = np.bincount(np.ravel_multi_index(drawn.T, list(map(len, ranges))), minlength=len(chances))
        assert not seen[chances == 0].any()
        assert (np.abs(seen - count * chances) < SIGMAS * np.sqrt(count * chances) + 3).all()

    def assert_formula_matches_the_log_joint(self, states, family):
        """The conditional's density changes from state to state as the log joint does."""
        (name,) = self.names
        conditional = self.compiled.conditional(name, self.state())
        assert conditional.family == family
        own = np.array([np.nansum(conditional.logpdf(self.state(vector)[name])) for vector in states])
        joint = self.log_joints(states)
        np.testing.assert_allclose(own - own[0], joint - joint[0], atol=1e-7)
        return conditional

    def assert_printed_formulas_match_the_log_joint(self, states):
        """Read back as Python, and judged by moving between two of these states."""
        reader = Reader(self.compiled)
        reader.assert_log_joint_is_right(states[0])
        assert sum(reader.assert_conditionals_are_right(states[0], other) for other in states[1:3])

    def assert_moments_match(self, states, mean, sd):
        """For independent draws."""
        values = self.program.values(self.names[0], states)
        squares, root = (values - mean) ** 2, np.sqrt(len(values))
        assert (np.abs(values.mean(axis=0) - mean) <= SIGMAS * sd / root).all()
        assert (np.abs(squares.mean(axis=0) - sd**2) <= SIGMAS * squares.std(axis=0) / root).all()
