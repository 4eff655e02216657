"""The analysis step: a Kalman gain, in whichever space is cheapest, and the updates it makes.

With forecast covariance ``P``, operator ``H`` and observation noise ``R``, the gain is
``K = P H^T (H P H^T + R)^-1``. All classes here work with observations whitened by ``R``, where
the innovation covariance is ``S = I + H P H^T``.
"""

# Subclasses inherit the docstrings of the base class.
# ruff: noqa: D102

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_lenkf.filters.covariances import Covariance, Dense
from torch_lenkf.filters.forecast import ForecastCovariance, deviations
from torch_lenkf.filters.operators import Linear
from torch_lenkf.filters.polynomial import RowMap, apply_shifted
from torch_lenkf.kernels.kalman import analysis_weights, plus_identity, solve_innovation
from torch_lenkf.kernels.noise import NoiseStream

# With this few observations, H P is no larger than a typical ensemble.
_FEW_OBSERVATIONS = 64
# A series beats the decomposition of a matrix that is larger than this, and has a smaller norm.
_SERIES_SIZE, _SERIES_NORM = 150, 100


class Gain(ABC):
    """A Kalman gain, which maps rows ``[..., rows, n]`` to rows ``[..., rows, p]``."""

    noise: Covariance

    @abstractmethod
    def __call__(self, innovation: Tensor) -> Tensor:
        """Return ``K d`` for each row ``d``."""

    @abstractmethod
    def square_root(self, innovation: Tensor, observed_deviations: Tensor) -> Tensor:
        """Return the square-root filter's move, ``K d - P H^T (S + S^1/2)^-1 y``, for each ``y``.

        Args:
            innovation: ``d``, that of the mean, ``[..., 1, n]``.
            observed_deviations: each member's ``y``, ``[..., members, n]``.
        """


class ObservationSpaceGain(Gain):
    """Solves an ``n`` by ``n`` system.

    Args:
        cross: ``H P``, ``[..., n, p]``. A smoother may give the covariance with any state.
        observed: ``H P H^T``, ``[..., n, n]``.
        noise: ``R``.
    """

    def __init__(self, cross: Tensor, observed: Tensor, noise: Covariance) -> None:
        self.cross = cross
        self.noise = noise
        self.covariance = plus_identity(noise.whiten(noise.whiten(observed).mT))

    def __call__(self, innovation: Tensor) -> Tensor:
        return self._to_state(solve_innovation(self.covariance, self.noise.whiten(innovation)))

    def square_root(self, innovation: Tensor, observed_deviations: Tensor) -> Tensor:
        whitened = map(self.noise.whiten, (innovation, observed_deviations))
        return self._to_state(_solve_square_root(self.covariance, *whitened))

    def log_likelihood(self, innovation: Tensor) -> Tensor:
        """Return the log density of ``N(0, H P H^T + R)`` at each row, ``[..., rows]``."""
        log_det = self.noise.log_det(innovation.shape[-1]).unsqueeze(-1)
        return Dense(self.covariance).log_prob(self.noise.whiten(innovation)) - log_det / 2

    def _to_state(self, solved: Tensor) -> Tensor:
        return self.noise.whiten(solved, transpose=True) @ self.cross


class EnsembleSpaceGain(Gain):
    """Solves a members by members system, for an untapered ``P = A^T A``.

    Args:
        spread: ``A``, ``[..., members, p]``.
        observed: ``A H^T``, ``[..., members, n]``.
        noise: ``R``.
    """

    def __init__(self, spread: Tensor, observed: Tensor, noise: Covariance) -> None:
        self.spread = spread
        self.noise = noise
        self.observed = noise.whiten(observed)

    def __call__(self, innovation: Tensor) -> Tensor:
        return analysis_weights(self.observed, self.noise.whiten(innovation)) @ self.spread

    def square_root(self, innovation: Tensor, observed_deviations: Tensor) -> Tensor:
        columns = self.observed.mT
        projected = (
            self.noise.whiten(rows) @ columns for rows in (innovation, observed_deviations)
        )
        return _solve_square_root(plus_identity(self.observed @ columns), *projected) @ self.spread


class IterativeGain(Gain):
    """Uses only products with ``P`` and ``H``, for a large state with many observations."""

    def __init__(self, covariance: ForecastCovariance, operator: Linear, noise: Covariance) -> None:
        self.covariance = covariance
        self.operator = operator
        self.noise = noise

    def __call__(self, innovation: Tensor) -> Tensor:
        whitened = self.noise.whiten(innovation)
        return self._to_state(apply_shifted(torch.reciprocal, self._observe, whitened))

    def square_root(self, innovation: Tensor, observed_deviations: Tensor) -> Tensor:
        whitened = map(self.noise.whiten, (innovation, observed_deviations))
        return self._to_state(_square_root_by_series(self._observe, *whitened))

    def _to_state(self, rows: Tensor) -> Tensor:
        return self.covariance.multiply(
            self.operator.adjoint(self.noise.whiten(rows, transpose=True))
        )

    def _observe(self, rows: Tensor) -> Tensor:
        return self.noise.whiten(self.operator(self._to_state(rows)))


def ensemble_gain(members: Tensor, predicted: Tensor, noise: Covariance) -> Gain:
    """Return the gain from the sample covariances of members and of their predictions.

    It solves in the smaller of observation and ensemble space. The operator may be nonlinear,
    and ``members`` may hold anything that is to be updated, such as past states.
    """
    spread = deviations(members)
    observed = spread if predicted is members else deviations(predicted)
    if observed.shape[-1] < observed.shape[-2]:
        return ObservationSpaceGain(observed.mT @ spread, observed.mT @ observed, noise)
    return EnsembleSpaceGain(spread, observed, noise)


def kalman_gain(covariance: ForecastCovariance, operator: Linear, noise: Covariance) -> Gain:
    """Return the gain for a given forecast covariance: direct where it is dense or ``n`` small."""
    if isinstance(covariance, Dense):
        cross = operator(covariance.matrix).mT
    elif operator.size <= _FEW_OBSERVATIONS:
        like = noise.diagonal(operator.size)
        identity = torch.eye(operator.size, dtype=like.dtype, device=like.device)
        cross = covariance.multiply(operator.adjoint(identity))
    else:
        return IterativeGain(covariance, operator, noise)
    return ObservationSpaceGain(cross, operator(cross), noise)


def stochastic_update(
    gain: Gain, members: Tensor, predicted: Tensor, values: Tensor, noise: NoiseStream
) -> Tensor:
    """Move each member by ``K (y - h(x) - v)``, with ``v`` drawn from the observation noise.

    ``values`` is ``[n]``, or ``[..., members, n]`` if each member has its own.
    """
    innovation = values - predicted
    return members + gain(innovation - gain.noise.sample(innovation, noise))


def square_root_update(gain: Gain, members: Tensor, predicted: Tensor, values: Tensor) -> Tensor:
    """Move the mean by the gain, and shrink the deviations to the analysis covariance."""
    centre = predicted.mean(-2, keepdim=True)
    return members + gain.square_root(values - centre, predicted - centre)


def _solve_square_root(covariance: Tensor, innovation: Tensor, rows: Tensor) -> Tensor:
    """Return ``S^-1 d - (S + S^1/2)^-1 y`` for each row ``y``."""
    large = covariance.shape[-1] > max(_SERIES_SIZE, 4 * rows.shape[-2])
    if large and covariance.abs().sum(-1).max() < _SERIES_NORM:
        return _square_root_by_series(lambda v: v @ covariance - v, innovation, rows)
    eigenvalues, vectors = torch.linalg.eigh(covariance)
    # No eigenvalue is below 1, but for rounding.
    eigenvalues = eigenvalues.clamp(min=1).unsqueeze(-2)
    moved = innovation @ vectors / eigenvalues
    return (moved - rows @ vectors / (eigenvalues + eigenvalues.sqrt())) @ vectors.mT


def _square_root_by_series(multiply: RowMap, innovation: Tensor, rows: Tensor) -> Tensor:
    """Do the work of `_solve_square_root`, given only products with ``S - I``."""

    def by_row(eigenvalues: Tensor) -> Tensor:
        reduction = 1 / (eigenvalues + eigenvalues.sqrt())
        return torch.stack([1 / eigenvalues, *[reduction] * rows.shape[-2]])

    # One series serves the mean and the deviations, since the products are most of its cost.
    solved = apply_shifted(by_row, multiply, torch.cat([innovation, rows], -2))
    return solved[..., :1, :] - solved[..., 1:, :]
