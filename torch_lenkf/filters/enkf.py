"""The ensemble Kalman filter."""

from torch import Tensor

from torch_lenkf.errors import require_positive
from torch_lenkf.filters.analysis import (
    Gain,
    ensemble_gain,
    kalman_gain,
    square_root_update,
    stochastic_update,
)
from torch_lenkf.filters.base import EnsembleFilter
from torch_lenkf.filters.forecast import forecast_covariance
from torch_lenkf.filters.model import StateSpaceModel
from torch_lenkf.filters.observation import Observation
from torch_lenkf.filters.tapers import Taper


class EnKF(EnsembleFilter):
    """The ensemble Kalman filter, stochastic or square-root.

    Each stage propagates the members, adds process noise, and moves them by the Kalman gain
    ``K = P H^T (H P H^T + R)^-1``::

        stochastic     x += K (y - h(x) - v),  v ~ N(0, R)
        square-root    the mean moves by K (y - mean h(x)), and the deviations shrink
                       deterministically to the covariance (I - K H) P

    Without a taper, ``P`` is the members' sample covariance, and the system is solved in the
    smaller of observation and ensemble space. With one, ``P`` is the tapered covariance of the
    propagated members plus the exact process noise, as in Katzfuss, Stroud and Wikle (2020), and
    a nonlinear operator enters the gain by its Jacobian at the mean. Time and memory are linear
    in the size of the state either way. On a linear-Gaussian model the untapered filter tends to
    the Kalman filter as the ensemble grows.

    Args:
        model: with Gaussian observations.
        members: the size of the ensemble.
        square_root: update deterministically.
        inflation: multiplies the propagated members' deviations from their mean, at each stage
            that has data.
        taper: a `Wendland` or `GaspariCohn`. Use one if members are fewer than components.
        seed: of the filter's own noise.

    Example:
        >>> import torch
        >>> model = StateSpaceModel(
        ...     None, initial_mean=torch.zeros(4), process_noise=0.1, observation_noise=0.5
        ... )
        >>> states, data = model.simulate(20, seed=0)
        >>> EnKF(model, members=30, seed=0).run(data).mean.shape
        torch.Size([20, 4])
    """

    def __init__(
        self,
        model: StateSpaceModel,
        members: int = 50,
        *,
        square_root: bool = False,
        inflation: float = 1.0,
        taper: Taper | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(model, members, taper, seed)
        require_positive("inflation", inflation)
        self.square_root = square_root
        self.inflation = inflation

    def _advance(self, model: StateSpaceModel, observation: Observation | None) -> None:
        propagated = model.propagate(self.members)
        if observation is None:
            self.members = model.perturb(propagated, self.noise)
            return
        if observation.likelihood is not None:
            raise ValueError(
                f"the EnKF takes Gaussian observations, not {type(observation.likelihood).__name__}"
                ": use LEnKF or MCMCEnKF"
            )
        propagated = inflate(propagated, self.inflation)
        members = model.perturb(propagated, self.noise)
        predicted = observation.predict(members)
        self._watch.check_forecast(self.stage, predicted, observation)
        gain = self._gain(model, observation, propagated, members, predicted)
        if self.square_root:
            self.members = square_root_update(gain, members, predicted, observation.values)
        else:
            self.members = stochastic_update(
                gain, members, predicted, observation.values, self.noise
            )

    def _gain(
        self,
        model: StateSpaceModel,
        observation: Observation,
        propagated: Tensor,
        members: Tensor,
        predicted: Tensor,
    ) -> Gain:
        if self.taper is None:
            return ensemble_gain(members, predicted, observation.noise)
        covariance = forecast_covariance(propagated, model.process_noise, self.taper)
        operator = observation.operator.linearised(propagated.mean(-2, keepdim=True))
        return kalman_gain(covariance, operator, observation.noise)


def inflate(members: Tensor, inflation: float) -> Tensor:
    """Multiply the members' deviations from their mean."""
    if inflation == 1:
        return members
    return members.mean(-2, keepdim=True).lerp(members, inflation)
