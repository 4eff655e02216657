"""Minibatch noise: how much it heats each sampler, and what the thermostats make of it."""

import math
from functools import partial

import pytest
import torch

import torch_lenkf as tl
from tests.tolerances import assert_mean

N, TEMPERATURE = 100, 0.5
PRIOR = tl.priors.Normal(1.0)


def average(build, start, gradient, steps, read, **options):
    """Each chain's mean of `read` over the second half of a run."""
    position = torch.nn.Parameter(start)
    sampler = build([position], chains=len(start), seed=0, **options)
    readings = []
    for step in range(steps):
        position.grad = gradient(position.detach()) / len(start)
        sampler.step()
        if step >= steps // 2 and step % 5 == 0:
            readings.append(read(position.detach(), sampler))
    return torch.stack(readings).mean(0)


@pytest.mark.parametrize(
    ("kind", "lr"),
    [
        (tl.SGLD, 0.01),
        (tl.pSGLD, 0.001),
        (tl.SGHMC, 0.1),
        (tl.SGNHT, 0.1),
        (tl.AdL, 0.1),
        (tl.eAdL, 0.1),
    ],
)
def test_a_gaussians_variance_is_held_within_three_percent(kind, lr):
    variance = TEMPERATURE / (N + 1)
    start = torch.randn(2, 10_000) * math.sqrt(1.5 * variance)
    options = {"lr": lr, "num_data": N, "prior": PRIOR, "temperature": TEMPERATURE}
    squares = average(kind, start, lambda x: x, 1200, lambda x, _: x.square(), **options)
    assert squares.mean() / variance == pytest.approx(1, abs=0.03)


def gaussian_mean_ratio(build, steps, chains=4000):
    """Variance over true variance, and the paper's `epsilon(n) var(x)`, for batches of 5."""
    data = torch.randn(N)
    mean, variance = data.sum() / (N + 1), 1 / (N + 1)
    start = mean + torch.randn(chains, 1) * math.sqrt(variance)

    def gradient(x):
        return x - data[torch.randint(N, (chains, 5))].mean(1, keepdim=True)

    def read(x, _):
        return (x - mean).square() / variance

    ratios = average(build, start, gradient, steps, read, num_data=N, prior=PRIOR)
    return ratios, N * (N - 1) / 5 * data.var().item()


def test_sglds_bias_is_the_papers_equation_35():
    step = 3e-4
    ratios, noise = gaussian_mean_ratio(partial(tl.SGLD, lr=N * step), 400)
    predicted = 1 + step / 2 * (noise + N + 1)
    # The allowance is the next order of the expansion.
    assert_mean(ratios, predicted, bias=(predicted - 1) * step * (N + 1))


def test_langevins_bias_is_the_papers_equation_36():
    build = partial(tl.SGHMC.from_time_step, time_step=0.005, injected_friction=4.0)
    ratios, noise = gaussian_mean_ratio(build, 800)
    assert_mean(ratios, 1 + noise * 0.005 / (2 * 4.0))


@pytest.mark.parametrize("friction", ["scalar", "diagonal", "matrix"])
def test_adl_removes_the_bias_to_within_five_percent(friction):
    build = partial(tl.AdL.from_time_step, time_step=0.005, mass=0.1, friction=friction)
    ratios, noise = gaussian_mean_ratio(build, 1400, chains=2000)
    assert noise * 0.005 / 2 > 2  # Without a thermostat the variance would more than triple.
    assert ratios.mean() == pytest.approx(1, abs=0.05)


NOISE = torch.tensor([[3.0, 1.5], [1.5, 1.0]])


def correlated_noise(friction, read):
    factor = torch.linalg.cholesky(NOISE)

    def gradient(x):
        return torch.randn_like(x) @ factor.T

    options = {"lr": 0.01, "num_data": 4, "prior": PRIOR, "temperature": TEMPERATURE}
    start = torch.randn(1000, 2) * math.sqrt(TEMPERATURE)
    return average(tl.AdL, start, gradient, 1200, read, friction=friction, **options)


@pytest.mark.parametrize(("friction", "exact"), [("matrix", True), ("diagonal", False)])
def test_only_a_matrix_friction_cancels_correlated_noise(friction, exact):
    products = correlated_noise(friction, lambda x, _: x[:, :, None] * x[:, None, :])
    if exact:
        assert_mean(products, TEMPERATURE * torch.eye(2), bias=0.005)
    else:
        assert products[:, 0, 1].mean() > 0.1


@pytest.mark.parametrize(
    ("friction", "expected"), [("scalar", 2.0), ("diagonal", NOISE.diagonal()), ("matrix", NOISE)]
)
def test_adl_estimates_the_gradient_noise(friction, expected):
    estimates = correlated_noise(friction, lambda _, sampler: sampler.gradient_noise())
    # The estimate is of first order in the friction times the step, which is 0.2 here.
    assert_mean(estimates, expected, bias=0.05 * torch.as_tensor(expected))


def test_eadl_removes_the_cosine_examples_bias_where_adl_does_not():
    def wave(x):
        return torch.cos(2 * math.pi * x)

    def gradient(x):
        return 50 * torch.sqrt((1 + wave(x)) / 2) * torch.randn_like(x)

    def run(kind, **options):
        build = partial(kind.from_time_step, time_step=0.01, mass=0.3, **options)
        start = torch.randn(1000, 1)
        return average(build, start, gradient, 3000, lambda x, _: wave(x), num_data=1, prior=PRIOR)

    # Under a standard normal the cosine's mean is 3e-9. Chains linger where the noise is low.
    assert run(tl.AdL).mean() < -0.1
    assert_mean(run(tl.eAdL, basis=[torch.ones_like, wave]), 0.0, bias=0.01)


@pytest.mark.parametrize("size", [1, 300_000])
def test_the_default_mass_suits_one_coordinate_and_very_many(size):
    def read(x, sampler):
        return x.square().mean(1)

    chains = 3000 if size == 1 else 1
    noise = torch.randn(chains * size + 1000)

    def gradient(x):
        return 0.6 * noise[torch.randint(1000, ()) :][: x.numel()].view_as(x)

    options = {"lr": 0.1, "num_data": 4, "prior": PRIOR, "temperature": TEMPERATURE}
    squares = average(tl.AdL, torch.zeros(chains, size), gradient, 800, read, **options)
    assert squares.mean() / TEMPERATURE == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("kind", [tl.SGLD, tl.SGHMC])
def test_the_kinetic_temperature_shows_the_heat(kind):
    def read(x, sampler):
        return sampler.diagnostics()["kinetic_temperature"] / x.square().mean(1)

    options = {"lr": 0.1, "num_data": 4, "prior": PRIOR, "temperature": TEMPERATURE}
    ratios = average(kind, torch.zeros(8, 2000), torch.randn_like, 400, read, **options)
    assert_mean(ratios, 1.0, bias=0.02)
