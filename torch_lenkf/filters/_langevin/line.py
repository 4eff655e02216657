"""An observation operator, as the line that fits it where the posterior lies."""

import torch
from torch import Tensor

from torch_lenkf.filters._langevin.analyses import Analysis
from torch_lenkf.filters._langevin.forecasts import Forecast
from torch_lenkf.filters.observation import Observation
from torch_lenkf.filters.operators import Linear

_MAX_HALVINGS = 12
# One probe in so many counts as near a datum, however small its noise.
_ONE_NEAR_IN = 12
# A datum is ambiguous if it leaves so many times the variance that its line claims, and at least
# this share of the variance, which the probes in one tail do not reach.
_AMBIGUITY, _LEAST_AMBIGUOUS = 1.3, 0.25
# The variance of a line over that of its noise, for a datum that the fit is to ignore.
_IGNORED = 1e-6


class Line:
    """The operator as ``offset + slope u``, plus an error whose variance is ``scatter``.

    A nonlinear operator is regressed on probes, which follow the analyses. The scatter keeps a poor
    line from being trusted, as in posterior linearisation (Garcia-Fernandez and others, 2015).

    Attributes:
        exact: whether the operator is linear.
    """

    def __init__(self, forecast: Forecast, observation: Observation) -> None:
        self._forecast = forecast
        self._operator = operator = observation.operator
        self.exact = isinstance(operator, Linear)
        if isinstance(operator, Linear):
            self.slope = forecast.slope(operator)
            self.offset = operator(forecast.mean).to(forecast.draws)
            self.scatter = torch.zeros_like(self.offset[0])
        else:
            probes = forecast.probes()
            self._fit(probes, observation.predict(forecast.states(probes)).to(probes))

    @property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of a nonlinear operator's values at the probes."""
        return self._predicted.mean(0), self._predicted.var(0)

    def refit(self, analysis: Analysis, share: float) -> float:
        """Move the probes towards the analysis, and return the share of the way that they went.

        They stop short of where the operator fails, or misses the data by far more than before.
        """
        if self.exact:
            return share
        goal, values = self._forecast.probes(analysis), analysis.innovation + self.offset

        def misfit(predicted: Tensor) -> Tensor:
            return analysis.noise.whiten(values - predicted).square().sum(-1).median()

        limit = 2 * misfit(self._predicted) + values.numel()
        for _ in range(_MAX_HALVINGS):
            probes = self._probes.lerp(goal, share)
            predicted = self._operator(self._forecast.states(probes)).to(probes)
            if predicted.square().sum().isfinite() and misfit(predicted) <= limit:
                self._fit(probes, predicted)
                return share
            share /= 2
        return 0.0

    def doubt(self, values: Tensor, variance: Tensor, previous: Analysis | None) -> Tensor:
        """Return the variance to add to that of the data, for the next analysis.

        It is the scatter, but a datum that states far apart explain, as at a fold or a flat part,
        gets no more weight than it had. The fit would close in on one of them, and lose the rest.
        """
        if self.exact:
            return self.scatter
        weight = torch.full_like(variance, _IGNORED)
        if previous is not None:
            had = previous.slope(self._probes).var(0) / previous.noise.diagonal(len(variance))
            weight = weight.maximum(had)
        held = self.scatter.maximum(self._linear.var(0) / weight - variance)
        return held.where(self._ambiguous(values, variance), self.scatter)

    def _ambiguous(self, values: Tensor, variance: Tensor) -> Tensor:
        """Return where the probes that explain a datum lie further apart than its line allows."""
        gaps = (self._predicted - values).square()
        near = gaps <= gaps.kthvalue(max(2, len(gaps) // _ONE_NEAR_IN), 0).values
        weights = (-gaps / (2 * variance)).exp().where(~near, 1)
        weights = weights / weights.sum(0)
        spread = self._linear.var(0)
        squares = (self._linear - (weights * self._linear).sum(0)).square() / spread
        # The fourth moment, scaled to be a Gaussian's variance, notices a small and distant mode.
        by_tails = ((weights * squares.square()).sum(0) / 3).sqrt()
        left = (weights * squares).sum(0).maximum(by_tails)
        claimed = 1 / (1 + spread / (variance + self.scatter))
        curved = self.scatter > variance / 4
        return curved & (left > (_AMBIGUITY * claimed).clamp(min=_LEAST_AMBIGUOUS))

    def _fit(self, probes: Tensor, predicted: Tensor) -> None:
        self._probes, self._predicted = probes, predicted
        self.slope = self._forecast.linearise(self._operator, probes, predicted)
        self._linear = self.slope(probes)
        residual = predicted - self._linear
        self.offset, self.scatter = residual.mean(0, keepdim=True), residual.var(0)
