"""DAPPER's Lorenz experiments, with compiled models that both libraries can call."""

from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np
import torch
from torch import Tensor

from torch_lenkf.filters import Estimate, StateSpaceModel


@numba.njit
def _tendency(state: np.ndarray, out: np.ndarray) -> None:
    """Lorenz-63 for three components, and Lorenz-96 for more."""
    if len(state) == 3:
        x, y, z = state[0], state[1], state[2]
        out[0], out[1], out[2] = 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z
        return
    for i in range(len(state)):
        out[i] = (state[i + 1 - len(state)] - state[i - 2]) * state[i - 1] - state[i] + 8


@numba.njit
def _runge_kutta(states: np.ndarray, step: float, steps: int) -> np.ndarray:
    states = states.copy()
    size = states.shape[1]
    slope, trial, total = np.zeros(size), np.zeros(size), np.zeros(size)
    for state in states:
        for _ in range(steps):
            for ahead, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
                for i in range(size):
                    trial[i] = state[i] + ahead * step * slope[i]
                _tendency(trial, slope)
                for i in range(size):
                    total[i] += weight * step * slope[i]
            for i in range(size):
                state[i], total[i] = state[i] + total[i], 0.0
    return states


@dataclass
class Experiment:
    """A model without process noise whose components are all seen, and one simulation of it."""

    advance: Callable[[np.ndarray], np.ndarray]
    model: StateSpaceModel
    states: Tensor
    data: Tensor

    @property
    def scored(self) -> slice:
        """The stages that count in the RMSE: those after the filters have settled."""
        return slice(min(100, len(self.data) // 3), None)

    def rmse(self, estimates: Estimate) -> float:
        """The mean over the scored stages of each one's RMSE, as DAPPER reports it."""
        return estimates.rmse(self.states)[self.scored].mean().item()


def lorenz63(stages: int, seed: int = 0) -> Experiment:
    """`sakov2012`: seen every 0.25 with variance 2."""
    start = np.array([1.509, -1.531, 25.46])
    return _simulate(start, 2.0, 2.0, 0.01, 25, stages, seed)


def lorenz96(stages: int, size: int = 40, steps: int = 1, seed: int = 0) -> Experiment:
    """`sakov2008`: seen every `steps` steps of 0.05 with variance 1. It starts on the attractor."""
    start = _runge_kutta(np.random.default_rng(seed).normal(size=(1, size)), 0.05, 500)[0]
    return _simulate(start, 0.01, 1.0, 0.05, steps, stages, seed)


def _simulate(
    start: np.ndarray, spread: float, noise: float, step: float, steps: int, stages: int, seed: int
) -> Experiment:
    def advance(states: np.ndarray) -> np.ndarray:
        return _runge_kutta(np.ascontiguousarray(states), step, steps)

    model = StateSpaceModel(
        lambda states: torch.from_numpy(advance(states.numpy())),
        initial_mean=start,
        initial_covariance=spread,
        process_noise=0.0,
        observation_noise=noise,
    )
    return Experiment(advance, model, *model.simulate(stages, seed=seed))
