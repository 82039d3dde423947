"""A program whose observations are inputs in its state, so that one compilation serves any values of them."""

from __future__ import annotations

import threading
from dataclasses import replace

import numpy as np

from ppl.graph.model import Latent, Site
from ppl.inference.program import Program


class Observing(Program):
    """From a program in which the observed variables are latent. Programs derived from it see each `observe` too."""

    def __init__(self, generative: Program) -> None:
        self.model, self.source_data, self.options = generative.model, generative.source_data, generative.options
        self._cache, self._lock = {}, threading.RLock()
        graph = generative.graph
        self.observed = [latent for latent in graph.latents.values() if latent.imputed]
        names = {latent.name for latent in self.observed}
        latents: dict[str, Latent] = {}
        for latent in graph.latents.values():
            if not latent.imputed:
                latents[latent.name] = replace(latent, offset=sum(v.array.size for v in latents.values()))
        self.graph = replace(
            graph,
            statements=[
                replace(s, observed=True) if isinstance(s, Site) and s.name in names else s for s in graph.statements
            ],
            latents=latents,
            outputs={name: output for name, output in graph.outputs.items() if name not in names},
            inputs=tuple(latent.array for latent in self.observed),
        )
        # Entry n of this program's state is entry `sources[n]` of the generative one's.
        places = [graph.offsets[array] + np.arange(array.size) for array in self.graph.offsets]
        self.sources = np.concatenate([np.zeros(0, int), *places])
        self._first = sum(latent.array.size for latent in latents.values())
        self._observations = generative.blank_state()[self.sources[self._first :]]

    def observe(self, whole_state: np.ndarray) -> None:
        """Take the observations of a state of the generative program, for every run from now on."""
        self._observations[:] = whole_state[self.sources[self._first :]]

    def blank_state(self) -> np.ndarray:
        state = super().blank_state()
        state[self._first : len(self.sources)] = self._observations
        return state


def data_in(program: Program, state: np.ndarray) -> dict[str, np.ndarray]:
    """The data that this state is conditioned on, with labels as their codes and missing entries as NaN."""
    data = dict(program.graph.data)
    for latent in program.observed if isinstance(program, Observing) else ():
        data[latent.name] = values = np.array(data[latent.name], float)
        values.reshape(-1)[latent.positions] = state[program.graph.offsets[latent.array] + latent.slots]
    return data
