"""The two predictive priors of the LEnKF filter, both built from the last stage's draws."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_lenkf.filters.covariances import Covariance
from torch_lenkf.filters.forecast import ForecastCovariance, forecast_covariance
from torch_lenkf.filters.langevin import Gradient
from torch_lenkf.filters.tapers import Taper
from torch_lenkf.kernels.noise import NoiseStream


class PredictivePrior(ABC):
    """The law of the state before the stage's data: Gaussian about a centre for each member."""

    covariance: ForecastCovariance

    @abstractmethod
    def centres(self, members: Tensor, noise: NoiseStream) -> Tensor:
        """Return the mean of the Gaussian that pulls on each member."""

    def gradient(self, members: Tensor, noise: NoiseStream) -> Gradient:
        """Return the gradient of the log density that holds for these members' next move."""
        centres = self.centres(members, noise)
        return lambda states: self.covariance.solve(centres - states)


class GaussianPrior(PredictivePrior):
    """One Gaussian, with the tapered covariance of the propagated draws plus the process noise."""

    def __init__(self, propagated: Tensor, process_noise: Covariance, taper: Taper | None) -> None:
        self.mean = propagated.mean(-2, keepdim=True)
        self.covariance = forecast_covariance(propagated, process_noise, taper)
        if not self.covariance.definite:
            raise ValueError(
                "the predictive prior is not positive definite, since the members span only a "
                "part of the state space: give every component some process noise"
            )

    def centres(self, members: Tensor, noise: NoiseStream) -> Tensor:
        """Return the forecast mean."""
        return self.mean


class MixturePrior(PredictivePrior):
    """A mixture with the process noise about each propagated draw."""

    def __init__(self, propagated: Tensor, process_noise: Covariance) -> None:
        if not process_noise.definite:
            raise ValueError("the mixture prior needs a positive definite process_noise")
        self.propagated = propagated
        self.covariance = process_noise
        # Centring keeps the digits of the distances, which come from inner products.
        self._origin = propagated.mean(-2, keepdim=True)
        self._pulls = process_noise.solve(propagated - self._origin)
        self._offsets = (self._pulls * (propagated - self._origin)).sum(-1) / 2

    def centres(self, members: Tensor, noise: NoiseStream) -> Tensor:
        """Draw a parent for each member, in proportion to the density of the move from it."""
        log_weights = (members - self._origin) @ self._pulls.mT - self._offsets
        cumulative = log_weights.softmax(-1).cumsum(-1)
        threshold = noise.uniform((len(members), 1), members)
        parents = torch.searchsorted(cumulative, threshold * cumulative[:, -1:]).squeeze(-1)
        return self.propagated[parents.clamp(max=len(self.propagated) - 1)]
