"""The exact Kalman filter."""

from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from torch_lenkf.filters.analysis import ObservationSpaceGain
from torch_lenkf.filters.base import Filter
from torch_lenkf.filters.estimate import Estimate
from torch_lenkf.filters.model import StateSpaceModel
from torch_lenkf.filters.observation import Observation
from torch_lenkf.filters.operators import Linear


class KalmanFilter(Filter):
    """The exact filter of a linear-Gaussian model: the truth that the others approach.

    ::

        m, P = F m, F P F^T + Q
        K = P H^T (H P H^T + R)^-1
        m, P = m + K (y - H m), (I - K H) P (I - K H)^T + K R K^T

    It keeps a ``p`` by ``p`` covariance. A propagator or an operator that is given as a function
    must be affine, which is checked at each stage.

    Attributes:
        mean: ``[p]``.
        covariance: ``[p, p]``.
        log_likelihood: the log density of all data so far.
    """

    stored: ClassVar[tuple[str, ...]] = ("mean", "covariance", "log_likelihood")

    def __init__(self, model: StateSpaceModel) -> None:
        super().__init__(model, seed=0)
        self.mean = model.initial_mean.detach()
        self.covariance = model.initial_covariance.dense(model.size).detach()
        self.log_likelihood = self.mean.new_zeros(self.mean.shape[:-1])

    @property
    def estimate(self) -> Estimate:
        """The distribution of the state, given the data so far."""
        return Estimate(self.mean.clone(), self.covariance.diagonal(dim1=-2, dim2=-1).clone())

    def _advance(self, model: StateSpaceModel, observation: Observation | None) -> None:
        mean = self.mean.unsqueeze(-2)
        transition = _slope("propagator", model.propagator, model.propagate, mean)
        self.mean = model.propagate(mean).squeeze(-2)
        moved = transition.mT @ self.covariance @ transition
        self.covariance = moved + model.process_noise.dense(model.size)
        if observation is not None:
            self._assimilate(observation)

    def _assimilate(self, observation: Observation) -> None:
        if observation.likelihood is not None:
            raise ValueError("the Kalman filter takes Gaussian observations: use LEnKF or MCMCEnKF")
        mean = self.mean.unsqueeze(-2)
        slope = _slope("operator", observation.operator, observation.predict, mean)
        cross = slope.mT @ self.covariance
        gain = ObservationSpaceGain(cross, cross @ slope, observation.noise)
        innovation = observation.values - observation.predict(mean)
        self.mean = (mean + gain(innovation)).squeeze(-2)
        self.log_likelihood = self.log_likelihood + gain.log_likelihood(innovation).squeeze(-1)

        # Joseph's form is a sum of two covariances, so rounding cannot make a variance negative.
        weights = gain(_identity(observation.size, mean))
        kept = _identity(mean.shape[-1], mean) - slope @ weights
        updated = (
            kept.mT @ self.covariance @ kept + observation.noise.multiply(weights.mT) @ weights
        )
        self.covariance = (updated + updated.mT) / 2

    def _estimate_data(self, model: StateSpaceModel) -> Estimate:
        mean = self.mean.unsqueeze(-2)
        predicted = model.operator(mean).squeeze(-2)
        observation = model.observe(predicted.new_zeros(predicted.shape[-1]))
        if observation is None or observation.likelihood is not None:
            raise ValueError("the Kalman filter forecasts Gaussian observations only")
        slope = _slope("operator", model.operator, observation.predict, mean)
        variance = (slope * (self.covariance @ slope)).sum(-2)
        return Estimate(predicted, variance + observation.noise.diagonal(observation.size))


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def _slope(name: str, part: object, apply: Callable[[Tensor], Tensor], mean: Tensor) -> Tensor:
    """Return the transposed matrix of an affine part of the model, and refuse any other."""
    identity = _identity(mean.shape[-1], mean)
    if isinstance(part, Linear):
        return apply(identity)
    offset = apply(torch.zeros_like(mean))
    # A long step keeps the slope's digits when the offset is large.
    length = offset.abs().max().clamp(min=1)
    slope = (apply(length * identity) - offset) / length
    probes = torch.cat([mean, -0.7 * mean - torch.linspace(0.3, 1.9, len(identity)).to(mean)], -2)
    error = (apply(probes) - offset - probes @ slope).abs()
    scale = offset.abs() + probes.abs() @ slope.abs()
    if (error > torch.finfo(mean.dtype).eps ** 0.5 * scale.amax(-1, keepdim=True)).any():
        raise ValueError(f"the Kalman filter needs a linear {name}, and this one is not: use EnKF")
    return slope
