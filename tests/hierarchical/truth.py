"""Exact answers, written apart from the library: a Kalman smoother, and posteriors on a grid."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch.distributions import Bernoulli, InverseGamma, Normal, Uniform

from tests.tolerances import STANDARD_ERRORS
from torch_lenkf.filters import Estimate, HierarchicalModel, StateSpaceModel

NAN = float("nan")
START, START_VARIANCE = 1.5, 0.8
DECAY, PROCESS, NOISE = 0.6, 0.4, 0.3
# Two independent components that share their parameters. Stage 3 is seen in part, stage 5 not.
SERIES = torch.tensor(
    [[1.9, 0.4], [0.2, 1.3], [NAN, -1.1], [1.4, -0.9], [NAN, NAN], [-0.8, 0.5]], dtype=torch.float64
)


def rts_smoother(model, data):
    """The Rauch-Tung-Striebel smoother of a model with matrices, at stages 0 and later."""
    identity = torch.eye(model.size, dtype=torch.float64)
    transition, operator = model.propagator(identity).T, model.operator(identity).T
    noise = model.observation_noise.dense(len(operator))
    filtered, forecasts = [(model.initial_mean, model.initial_covariance.dense(model.size))], []
    for row in data:
        mean, covariance = filtered[-1]
        mean = transition @ mean
        covariance = transition @ covariance @ transition.T + model.process_noise.dense(model.size)
        forecasts.append((mean, covariance))
        seen = ~row.isnan()
        rows = operator[seen]
        gain = covariance @ rows.T @ (rows @ covariance @ rows.T + noise[seen][:, seen]).inverse()
        filtered.append(
            (mean + gain @ (row[seen] - rows @ mean), (identity - gain @ rows) @ covariance)
        )
    smoothed = [filtered.pop()]
    for (mean, covariance), (ahead, ahead_covariance) in zip(
        filtered[::-1], forecasts[::-1], strict=True
    ):
        gain = covariance @ transition.T @ ahead_covariance.inverse()
        later, later_covariance = smoothed[-1]
        covariance = covariance + gain @ (later_covariance - ahead_covariance) @ gain.T
        smoothed.append((mean + gain @ (later - ahead), covariance))
    means, covariances = map(torch.stack, zip(*smoothed[::-1], strict=True))
    return Estimate(means, covariances.diagonal(dim1=-2, dim2=-1))


def autoregression(**changes):
    model = StateSpaceModel(
        DECAY * torch.eye(2, dtype=torch.float64),
        initial_mean=torch.full((2,), START, dtype=torch.float64),
        initial_covariance=START_VARIANCE,
        process_noise=PROCESS,
        observation_noise=NOISE,
    )
    return model.replace(**changes)


@dataclass
class Grid:
    """Points with their log weights, and the last state's mean and variance at each."""

    points: dict
    log_weights: torch.Tensor
    state: Estimate

    def of(self, name):
        weights = self.log_weights.softmax(0)
        mean = weights @ self.points[name]
        return Estimate(mean, weights @ (self.points[name] - mean).square())

    @property
    def last_state(self):
        weights = self.log_weights.softmax(0)
        mean = weights @ self.state.mean
        return Estimate(mean, weights @ (self.state.variance + (self.state.mean - mean).square()))


def on_grid(points, log_prior, decay=DECAY, process=PROCESS, noise=NOISE, series=SERIES):
    """Kalman filters of the autoregression. A setting is a number, [points] or [points, stages]."""
    count = len(log_prior)
    decay, process, noise = (
        (
            torch.zeros(count, len(series)).double()
            + torch.as_tensor(value).reshape(-1, *_tail(value))
        )
        for value in (decay, process, noise)
    )
    mean, variance, total = START, START_VARIANCE, log_prior.double()
    for stage, row in enumerate(series):
        factor = decay[:, stage, None]
        mean, variance = factor * mean, factor**2 * variance + process[:, stage, None]
        spread = variance + noise[:, stage, None]
        total = total + (-((row - mean) ** 2 / spread + (2 * math.pi * spread).log()) / 2).nansum(
            -1
        )
        gain = variance / spread * ~row.isnan()
        mean, variance = mean + gain * (row.nan_to_num() - mean), (1 - gain) * variance
    return Grid(points, total, Estimate(mean, variance))


def _tail(value):
    return torch.as_tensor(value).shape[1:] or (1,)


def unknown_decay(prior=None):
    prior = prior or Uniform(-0.5, 1.5)
    model = HierarchicalModel(
        autoregression(), {"decay": prior}, lambda decay: {"propagator": lambda x: decay * x}
    )
    decay = torch.linspace(-0.4995, 1.4995, 2000).double()
    return model, on_grid({"decay": decay}, prior.log_prob(decay), decay=decay)


def unknown_variance(part):
    prior = InverseGamma(8.0, 2.0)
    model = HierarchicalModel(
        autoregression(), {"variance": prior}, lambda variance: {part: variance}
    )
    variance = torch.linspace(0.01, 6, 3000).double()
    setting = {"process_noise": "process", "observation_noise": "noise"}[part]
    return model, on_grid({"variance": variance}, prior.log_prob(variance), **{setting: variance})


def unknown_decay_and_noise():
    priors = {"decay": Normal(0.3, 0.4), "variance": InverseGamma(8.0, 2.0)}
    model = HierarchicalModel(
        autoregression(),
        priors,
        lambda decay, variance: {"propagator": lambda x: decay * x, "observation_noise": variance},
    )
    pairs = torch.cartesian_prod(torch.linspace(-1.5, 2, 100), torch.linspace(0.01, 4, 300))
    points = dict(zip(priors, pairs.double().T, strict=True))
    log_prior = sum(prior.log_prob(points[name]) for name, prior in priors.items())
    return model, on_grid(points, log_prior, decay=points["decay"], noise=points["variance"])


def switching_noise():
    """The noise is small or large by a Markov chain, all of whose paths can be listed."""
    prior = Bernoulli(0.3)

    def transition(previous):
        return Bernoulli(0.2 + 0.6 * previous)

    model = HierarchicalModel(
        autoregression(),
        {"rough": prior},
        lambda rough: {"observation_noise": 0.1 + 2 * rough},
        transitions={"rough": transition},
    )
    paths = torch.tensor(list(itertools.product([0.0, 1.0], repeat=len(SERIES) + 1))).double()
    log_prior = prior.log_prob(paths[:, 0].float())
    log_prior = log_prior + transition(paths[:, :-1]).log_prob(paths[:, 1:]).sum(-1)
    return model, on_grid({"rough": paths[:, 1:]}, log_prior, noise=0.1 + 2 * paths[:, 1:])


STATIC_PROBLEMS = {
    "decay": unknown_decay,
    "process noise": lambda: unknown_variance("process_noise"),
    "observation noise": lambda: unknown_variance("observation_noise"),
}


def assert_follows(draws, exact, effective=None):
    """Draws [chains, draws, ...] have the exact mean and variance, to five standard errors.

    The errors come from the scatter between chains, or else from the effective number of draws.
    """
    draws = draws.double()
    for values, expected in ((draws, exact.mean), ((draws - exact.mean).square(), exact.variance)):
        if effective is None:
            error = values.mean(1).std(0) / math.sqrt(len(values))
        else:
            error = values.std((0, 1)) / math.sqrt(effective)
        found = values.mean((0, 1))
        assert ((found - expected).abs() <= STANDARD_ERRORS * error).all(), (found, expected, error)
