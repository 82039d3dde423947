"""Evaluating a target in free coordinates."""

import numpy as np


def evaluate(space, position, state=None):
    """The log density and its gradient."""
    state = space.program.blank_state() if state is None else state
    gradient = np.zeros(space.size)
    return space.gradient.bind(state)(np.array(position, float), gradient), gradient


def constrained(space, position, state=None):
    state = space.program.blank_state() if state is None else state
    space.constrain.bind(state)(np.array(position, float))
    return state


def differences(f, x, step=1e-6):
    return np.array([(f(x + step * unit) - f(x - step * unit)) / (2 * step) for unit in np.eye(len(x))])
