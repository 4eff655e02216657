import math

import pytest
import torch
from torch.testing import assert_close

from tests.filters.linear_gaussian import DATA, TRANSITION, linear_model
from tests.filters.non_gaussian import INDEPENDENT, MEAN, VARIANCE, by_quadrature, scalar_model
from tests.tolerances import assert_mean
from torch_lenkf import likelihoods
from torch_lenkf.filters import EnKS, KalmanFilter, Wendland, enkf_log_likelihood

COUNTS = torch.tensor([[0.0, 4.0], [float("nan"), 1.0], [7.0, 0.0]]).double()


def kalman_log_likelihood(model):
    exact = KalmanFilter(model)
    exact.run(DATA)
    return exact.log_likelihood


def replicated(model, copies):
    return model.replace(initial_mean=model.initial_mean.expand(copies, -1))


def known_forecast(**parts):
    """All the forecast's variance is process noise, so the ensemble adds no error."""
    return scalar_model(1, **parts).replace(initial_covariance=0.0, process_noise=VARIANCE)


def test_approaches_the_kalman_likelihood():
    model, exact = linear_model(), kalman_log_likelihood(linear_model())
    small, large = (enkf_log_likelihood(replicated(model, 40), DATA, n, seed=0) for n in (20, 2000))
    assert_mean(large, exact, bias=0.01)
    assert (large - exact).abs().mean() < (small - exact).abs().mean() / 4


def test_its_gradient_approaches_that_of_the_kalman_likelihood():
    def model(scale):
        return linear_model(propagator=scale * TRANSITION, process_noise=0.7 * scale)

    rise = kalman_log_likelihood(model(1.1001)) - kalman_log_likelihood(model(1.0999))
    scales = torch.full((30, 1, 1), 1.1, dtype=torch.float64, requires_grad=True)
    batch = replicated(linear_model(), 30).replace(
        propagator=scales * TRANSITION, process_noise=0.7 * scales * torch.eye(3)
    )
    enkf_log_likelihood(batch, DATA, 2000, seed=0).sum().backward()
    assert_mean(scales.grad.flatten(), rise / 0.0002, bias=0.01)


@pytest.mark.parametrize("taper", [None, Wendland(3)])
@pytest.mark.parametrize("kind", ["gaussian", "nonlinear", "poisson", "rainfall"])
def test_the_gradient_is_that_of_the_value(kind, taper):
    def value(point):
        parts = {
            "nonlinear": {"operator": lambda x: (point[2] * x[..., :2]).tanh()},
            "poisson": {"likelihood": likelihoods.Poisson()},
            "rainfall": {"likelihood": likelihoods.Rainfall(1 + point[2], 0.5)},
        }
        model = linear_model(
            propagator=point[0] * TRANSITION, observation_noise=point[1], **parts.get(kind, {})
        )
        return enkf_log_likelihood(model, COUNTS, 12, taper=taper, seed=0)

    point = torch.tensor([0.9, 0.3, 1.2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(value, point, eps=1e-4, atol=1e-3, fast_mode=True)


@pytest.mark.parametrize("latent_variance", [0.0, 0.4])
@pytest.mark.parametrize(
    ("family", "value", "laplace_error"),
    [
        (likelihoods.Poisson(), 0.0, 0.02),
        (likelihoods.Poisson(), 40.0, 0.005),
        (likelihoods.Bernoulli(), 1.0, 0.03),
        (likelihoods.Probit(0.8), 0.0, 0.03),
        (likelihoods.Rainfall(3.0, 0.5), 2.0, 1e-6),
    ],
)
def test_the_integrated_likelihood_agrees_with_quadrature(
    family, value, laplace_error, latent_variance
):
    grid = torch.linspace(-12, 12, 24001, dtype=torch.float64)
    prior = torch.distributions.Normal(MEAN, math.sqrt(VARIANCE + latent_variance))
    log_density = prior.log_prob(grid) + family.log_prob(grid, torch.tensor(value))
    model = known_forecast(observation_noise=latent_variance, likelihood=family)
    found = enkf_log_likelihood(model, [[value]], seed=0)
    assert_close(found, log_density.logsumexp(0) + math.log(0.001), atol=laplace_error, rtol=0)


def test_laplace_s_update_is_near_the_posterior_of_counts():
    values = torch.tensor([6.0, 15.0, 40.0]).double()
    model = scalar_model(3, observation_noise=0.3, likelihood=likelihoods.Poisson())
    found = EnKS(model, 20_000, taper=INDEPENDENT, seed=0).step(values)
    exact = by_quadrature(values, 0.3, likelihoods.Poisson())
    # The mode lies above the mean by about 1 / (2 * count).
    assert ((found.mean - exact.mean).abs() < 0.6 / values + 0.02).all()
    assert_close(found.variance, exact.variance, rtol=0.08, atol=0)
