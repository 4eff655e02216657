"""On any linear-Gaussian problem a method is right within Monte Carlo error, or says it is not."""

import warnings

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

from tests.filters.random_problems import random_problem
from tests.tolerances import STANDARD_ERRORS
from torch_lenkf import DivergenceError, SamplerWarning, filters, flows
from torch_lenkf.filters import Estimate, Wendland
from torch_lenkf.likelihoods import Gaussian

MEMBERS = 2000
EVERYWHERE = Wendland(1e9)


def filtered(build, members=MEMBERS, **options):
    def run(problem, seed):
        estimates = build(problem.model(), members=members, seed=seed, **options).run(problem.data)
        # The error of the gain, times the innovations of three stages, adds to that of a mean.
        return estimates[-1], members / 5

    return run


def exactly(problem, seed):
    # In float32 the rounding of the mean can reach a quarter of a standard deviation.
    effective = 1e12 if problem.dtype == torch.float64 else 400
    return filters.KalmanFilter(problem.model()).run(problem.data)[-1], effective


def by_particles(problem, seed):
    particles = filters.ParticleFilter(problem.model(), 10 * MEMBERS, seed=seed)
    fewest = torch.inf
    for values in problem.data:
        estimate = particles.step(values)
        fewest = min(fewest, particles.effective_members)
    return estimate, fewest / 5


def with_an_idle_parameter(model, **options):
    hierarchy = filters.HierarchicalModel(model, {"idle": Normal(0.0, 1.0)}, lambda idle: {})
    return filters.ParticleEnKF(hierarchy, particles=2, **options)


def by_gibbs(problem, seed):
    smoother = filters.GibbsEnKS(problem.model(), 200, chains=100, seed=seed)
    return smoother.run(problem.data, iterations=2, burn_in=0).states[-1], 150


def calibrated(problem, seed):
    rows, targets = problem.regression()
    prior = MultivariateNormal(torch.tensor(problem.mean), torch.tensor(problem.covariance))
    options = {"prior": prior, "members": 500, "steps": 3, "seed": seed}
    draws = filters.ESMDA(lambda x: rows @ x, targets, 1.0, **options).run()["parameters"]
    return Estimate.from_draws(draws[:, 0]), 500 / 5


def flowed(method, members, effective, **options):
    def run(problem, seed):
        rows, targets = problem.regression()
        prior = MultivariateNormal(torch.tensor(problem.mean), torch.tensor(problem.covariance))
        features = torch.tensor(rows, dtype=problem.dtype)
        model = flows.LinearModel(features, targets, Gaussian(1.0), prior=prior, bias=False)
        draws = method(model, members, seed=seed, **options)["weight"]
        return Estimate.from_draws(draws.reshape(-1, rows.shape[-1])), effective

    return run


FILTERS = {
    "kalman": exactly,
    "enkf": filtered(filters.EnKF),
    "square root": filtered(filters.EnKF, square_root=True),
    "adaptive": filtered(filters.EnKF, square_root=True, inflation="adaptive", rotate=True),
    "tapered": filtered(filters.EnKF, taper=EVERYWHERE),
    "tapered square root": filtered(filters.EnKF, square_root=True, taper=EVERYWHERE),
    "letkf": filtered(filters.LETKF, taper=EVERYWHERE),
    "ienks": filtered(filters.IEnKS, lag=2),
    "enks": filtered(filters.EnKS),
    "lenkf": filtered(filters.LEnKF, 500),
    "mcmc": filtered(filters.MCMCEnKF),
    "particle": by_particles,
    "gibbs": filtered(filters.GibbsEnKF, 1000, iterations=1),
    "particle enkf": filtered(with_an_idle_parameter),
    "gibbs smoother": by_gibbs,
}
STATIC = {
    "es-mda": calibrated,
    "kalman-bucy": flowed(flows.kalman_bucy_filter, 400, 200),
    "stochastic kalman-bucy": flowed(flows.kalman_bucy_filter, 400, 100, stochastic=True),
    "second order": flowed(flows.second_order_filter, 400, 200),
    "feedback": flowed(flows.feedback_particle_filter, 100, 25, steps=50),
    "aldi": flowed(flows.aldi, 100, 100, draws=4),
    "transform": flowed(flows.transform_langevin, 100, 100, draws=4),
}
METHODS = FILTERS | STATIC


def outcome(name, seed):
    """Return 'said so', or the largest error in Monte Carlo standard errors."""
    problem = random_problem(seed, static=name in STATIC)
    with warnings.catch_warnings():
        warnings.simplefilter("error", SamplerWarning)
        try:
            estimate, effective = METHODS[name](problem, seed)
        except (SamplerWarning, DivergenceError):
            return "said so"
    exact = problem.exact()
    mean_error = (estimate.mean - exact.mean) / exact.std
    variance_error = (estimate.variance / exact.variance).log() / 2**0.5
    return torch.cat([mean_error, variance_error]).abs().max().item() * effective**0.5


@pytest.mark.parametrize("name", METHODS)
def test_right_or_says_so(name):
    outcomes = {seed: outcome(name, seed) for seed in range(6 if name in STATIC else 24)}
    errors = {seed: error for seed, error in outcomes.items() if error != "said so"}
    assert {seed: error for seed, error in errors.items() if not error < STANDARD_ERRORS} == {}
    if name not in ("particle", "feedback"):
        assert len(errors) >= len(outcomes) / 3, "a method that always refuses is of no use"
