"""`ppl.MarkovChain`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ppl.errors import Error, warn
from ppl.inference.finite import equilibrium
from ppl.inference.finite.equilibrium import MOST_DENSE, Matrix, restricted
from ppl.inference.finite.paths import Paths
from ppl.inference.finite.states import States, counted, listed, stochastic
from ppl.inference.running.memory import check_room
from ppl.inference.settings import Seed, between, seed_sequence, streams, whole

_LONGEST = 2**62  # steps
_MOST_SINGLE_STEPS = 10**6
_NEEDS_START = "Give start=, so that only one row is needed."


class MarkovChain:
    """A chain on finitely many states. `P[i, j]` is the probability of moving from state i to state j.

    `P` is dense or a SciPy sparse matrix. `states` names its rows: 0, 1, ... unless given. A `start` is a state,
    or a probability for each state.
    """

    def __init__(self, P: Any, states: Any = None) -> None:
        self._matrix, self._is_sparse = stochastic(P), sparse.issparse(P)
        self._states = States(range(len(self)) if states is None else states)
        if len(self._states.names) != len(self):
            raise Error(f"the matrix has {len(self)} rows, but there are {len(self._states.names)} states")

    @classmethod
    def fit(cls, sequence: Any, states: Any = None, *, pseudocount: float = 0) -> MarkovChain:
        """The maximum-likelihood chain of a sequence, or of a list of lists; `pseudocount` is added to every count."""
        items = listed("sequence", sequence)
        several = bool(items) and all(isinstance(item, list | np.ndarray) for item in items)
        counts, found = counted([listed("sequence", each) for each in items] if several else [items], states)
        if pseudocount != 0:
            check_room(3 * len(found.names) ** 2, "the smoothed matrix", "Leave pseudocount out, and it stays sparse.")
            counts = sparse.csr_array(counts.toarray() + between("pseudocount", pseudocount))
        if (unseen := counts.sum(1) == 0).any():
            name, others = found.names[np.argmax(unseen)], f" and {unseen.sum() - 1} more" * bool(unseen.sum() > 1)
            warn(f"No move out of the state {name!r}{others} was seen, so it is absorbing. pseudocount= avoids that.")
            counts = counts + sparse.diags_array(unseen.astype(float))
        matrix = sparse.diags_array(1 / counts.sum(1)) @ counts
        return cls(matrix if len(found.names) > MOST_DENSE else matrix.toarray(), found.names)

    @classmethod
    def from_kernel(
        cls, model: Any, data: Any = None, kernel: Any = None, *, given: Mapping[str, Any] | None = None
    ) -> MarkovChain:
        """The exact chain of one iteration of a kernel on a small discrete model; by default, of single-site Gibbs.

        Its states map each latent's name to its value, and are those of positive probability.
        """
        from ppl.inference.compiled import program_of
        from ppl.inference.finite.exact import transition_matrix

        return cls(*transition_matrix(program_of(model, data, given), kernel))

    @property
    def P(self) -> Any:
        """A copy of the transition matrix, sparse if it was given so."""
        return self._matrix.copy() if self._is_sparse else self._matrix.toarray()

    @property
    def states(self) -> list[Any]:
        return list(self._states.names)

    def __len__(self) -> int:
        return int(self._matrix.shape[0])

    def __repr__(self) -> str:
        return f"<Markov chain: {len(self):,} states, {self._matrix.nnz:,} possible moves>"

    @cached_property
    def _classes(self) -> tuple[list[np.ndarray], np.ndarray]:
        return equilibrium.communicating(self._matrix)

    @property
    def _closed(self) -> list[np.ndarray]:
        return [members for members, closed in zip(*self._classes, strict=True) if closed]

    def _closed_blocks(self) -> Iterator[Matrix]:
        return (restricted(self._matrix, members) for members in self._closed if len(members) > 1)

    def classes(self, closed: bool = False) -> list[list[Any]]:
        """The communicating classes; with `closed`, only the recurrent ones, which the chain never leaves."""
        return [self._states.array[members].tolist() for members in (self._closed if closed else self._classes[0])]

    def is_irreducible(self) -> bool:
        return len(self._classes[0]) == 1

    def period(self, state: Any = None) -> int:
        """Of a state (0 if it cannot return); or of the chain, as the least common multiple over closed classes."""
        if state is None:
            return math.lcm(*map(equilibrium.period_of, self._closed_blocks()))
        number = self._states.number(state)
        return equilibrium.period_of(restricted(self._matrix, next(m for m in self._classes[0] if number in m)))

    def is_reversible(self) -> bool:
        """Whether every stationary distribution is in detailed balance."""
        return all(equilibrium.balanced_weights(block) is not None for block in self._closed_blocks())

    @cached_property
    def _within_classes(self) -> np.ndarray:
        """Each closed class's own stationary distribution, side by side."""
        weights = np.zeros(len(self))
        for members in self._closed:
            weights[members] = equilibrium.stationary_of(restricted(self._matrix, members)) if len(members) > 1 else 1
        return weights

    def stationary(self, start: Any = None) -> np.ndarray:
        """The long-run share of time in each state. It needs `start` only if there are several closed classes."""
        closed, weights = self._closed, self._within_classes.copy()
        first = None if start is None else self._states.distribution(start)
        if len(closed) == 1:
            return weights
        if first is None:
            hint = "Give start=, for the one that the chain reaches from there."
            raise Error(
                f"the chain has {len(closed)} closed classes, so it has many stationary distributions", hint=hint
            )
        arrived = equilibrium.absorbed(self._matrix, first, np.setdiff1d(np.arange(len(self)), np.concatenate(closed)))
        for members in closed:
            weights[members] *= arrived[members].sum()
        return weights

    def spectral_gap(self) -> float:
        """One less the second largest size of an eigenvalue; 0 for a periodic chain, or several closed classes."""
        if len(self._closed) > 1 or self.period() > 1:
            return 0.0
        sizes, staying = [0.0], self._matrix.diagonal()
        for members, closed in zip(*self._classes, strict=True):
            own = (
                equilibrium.largest_moduli(restricted(self._matrix, members)) if len(members) > 1 else staying[members]
            )
            sizes += list(own[int(closed) :])
        return max(1 - float(max(sizes)), 0.0)

    def _powers(self) -> Iterator[np.ndarray]:
        """P, P^2, P^4 ..."""
        check_room(4 * len(self) ** 2, "a power of the matrix", _NEEDS_START)
        power = self._matrix.toarray()
        while True:
            yield power
            power = power @ power
            power /= power.sum(1, keepdims=True)  # or rounding would double with each square

    def _prefers_single_steps(self, n: int) -> bool:
        return len(self) > 2 * MOST_DENSE or n * (self._matrix.nnz + 10_000) < n.bit_length() * len(self) ** 3 / 10

    def distribution(self, n: int, start: Any = None) -> np.ndarray:
        """The probabilities of the states after `n` steps. Without `start`, a row for each first state: P^n."""
        n = whole("n", n, 0, _LONGEST)
        if start is None:
            check_room(4 * len(self) ** 2, "a power of the matrix", _NEEDS_START)
        chances = np.eye(len(self)) if start is None else self._states.distribution(start)
        if start is not None and self._prefers_single_steps(n):
            backward = self._matrix.T.tocsr()
            for _ in range(n):
                chances = backward @ chances
            return chances
        for bit, power in zip(range(n.bit_length()), self._powers(), strict=False):
            chances = chances @ power if n >> bit & 1 else chances
        return chances

    def _distance(self, chances: np.ndarray, limit: np.ndarray) -> float:
        return float(np.abs(chances - limit).sum(-1).max() / 2)

    def total_variation(self, n: int, start: Any = None) -> float:
        """The distance from the stationary distribution after `n` steps: from `start`, or from the worst state."""
        limit = self.stationary(start)
        return self._distance(self.distribution(n, start), limit)

    def mixing_time(self, epsilon: float = 0.25, start: Any = None) -> float:
        """The fewest steps after which `total_variation` is at most `epsilon`; infinity if it never is."""
        epsilon = between("epsilon", epsilon, 1e-13, 1) + 1e-15
        if start is None and len(self._closed) > 1:
            return math.inf
        limit = self.stationary(start)
        if start is not None and len(self) > MOST_DENSE:
            return self._mixing_by_single_steps(epsilon, self._states.distribution(start), limit)
        chances, powers = self.distribution(0, start), []
        if self._distance(chances, limit) <= epsilon:
            return 0
        # The distance never grows, so the answer can be bracketed by squaring and then read off bit by bit.
        for power in self._powers():
            if self._distance(chances @ power, limit) <= epsilon:
                break
            check_room(4 * power.size, "the powers of the matrix", _NEEDS_START)
            powers.append(power)
            if len(powers) == _LONGEST.bit_length():
                if self.period() > 1:
                    return math.inf
                raise Error(f"the mixing time is finite, but over {_LONGEST:.0e} steps")
        steps = 0
        for bit, power in reversed(list(enumerate(powers))):
            if self._distance(further := chances @ power, limit) > epsilon:
                chances, steps = further, steps + 2**bit
        return steps + 1

    def _mixing_by_single_steps(self, epsilon: float, chances: np.ndarray, limit: np.ndarray) -> float:
        backward, period, earlier = self._matrix.T.tocsr(), self.period(), None
        for n in range(_MOST_SINGLE_STEPS):
            if self._distance(chances, limit) <= epsilon:
                return n
            if period > 1 and n % period == 0:
                if earlier is not None and self._distance(chances, earlier) < 1e-15:
                    return math.inf
                earlier = chances
            chances = backward @ chances
        raise Error(f"the chain has not mixed after {_MOST_SINGLE_STEPS:,} steps", hint="See spectral_gap().")

    def simulate(self, n: int, start: Any = None, *, seed: Seed = None) -> np.ndarray:
        """A path of `n` states. The first is `start`, or is drawn from it, or from the stationary distribution."""
        n, (stream, generator) = whole("n", n), streams(seed_sequence(seed))
        first = generator.choice(len(self), p=self.stationary() if start is None else self._states.distribution(start))
        return self._states.array[Paths(self._matrix).forward(int(first), n, stream)]

    def perfect_sample(self, draws: int, *, seed: Seed = None, max_steps: int = 10**6) -> np.ndarray:
        """Independent and exact draws from the stationary distribution, by coupling from the past."""
        draws, most, stream = whole("draws", draws), whole("max_steps", max_steps), streams(seed_sequence(seed))[0]
        if len(self._closed) > 1 or self.period() > 1:
            why = "has several closed classes" if len(self._closed) > 1 else f"has period {self.period()}"
            hint = None if len(self._closed) > 1 else "The lazy chain (P + I) / 2 has the same stationary distribution."
            raise Error(f"the chain {why}, so its paths never coalesce", hint=hint)
        (members,) = self._closed
        return self._states.array[members[Paths(restricted(self._matrix, members)).coupled(draws, most, stream)]]
