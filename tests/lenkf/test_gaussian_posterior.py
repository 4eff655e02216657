"""The three optimizers against the closed form of a linear-Gaussian posterior."""

import pytest
import torch

import torch_lenkf as tl
from tests.lenkf.problems import OPTIMIZERS, Chains
from tests.tolerances import assert_mean, assert_variance

INPUTS = torch.tensor([[1.0, 0.5], [-0.5, 1.0], [1.0, 1.0], [1.0, -0.8]])
TARGETS = torch.tensor([[2.0], [-1.0], [0.5], [1.5]])
NOISE_VAR, PRIOR_STD = 0.4, 0.8


def whitened_draws(optimizer, rate, temperature=1.0, chains=20_000, **options):
    """Standard normal if the law is exact. `rate` is lr times the mean curvature."""
    precision = INPUTS.T @ INPUTS / NOISE_VAR + torch.eye(2) / PRIOR_STD**2
    mean = torch.linalg.solve(precision, INPUTS.T @ TARGETS / NOISE_VAR).T
    lr = rate * len(INPUTS) / precision.diagonal().mean().item()
    # The start is off centre and too narrow, so a sampler that stands still fails.
    start = mean + 0.1 + 0.2 * torch.randn(chains, 1, 2)
    settings = {"noise_var": NOISE_VAR, "prior": tl.priors.Normal(PRIOR_STD), "num_data": 4}
    problem = Chains(optimizer, start, lr, temperature=temperature, **settings, **options)
    draws = problem.run(INPUTS, TARGETS, moves=round(2.5 / rate))
    return ((draws - mean) @ torch.linalg.cholesky(precision / temperature)).flatten()


@pytest.mark.parametrize(
    ("optimizer", "rate", "options"),
    [
        (tl.LEnKF, 0.005, {"split": 0.5}),
        (tl.LEnKF, 0.01, {"split": 0.9, "temperature": 1.7}),
        (tl.LinearLEnKF, 0.02, {"temperature": 0.6}),
        (tl.GaussNewtonLEnKF, 0.02, {}),
    ],
    ids=["split 0.5", "split 0.9", "linear", "gauss-newton"],
)
def test_the_variance_is_exact_within_five_percent(optimizer, rate, options):
    draws = whitened_draws(optimizer, rate, **options)
    # The standard error is 0.7%, and the step's bias about 1%.
    assert draws.var().item() == pytest.approx(1.0, abs=0.05)
    assert_mean(draws, 0.0, bias=0.04)


def test_the_published_variant_has_the_noise_variance_times_the_split():
    draws = whitened_draws(tl.LEnKF, 0.01, chains=5000, split=0.5, published=True)
    data, prior = INPUTS.square().sum(0).mean() / NOISE_VAR, PRIOR_STD**-2
    by_coefficient = draws.view(-1, 2)
    assert_variance(by_coefficient, (data + prior) / (data / 0.5 + prior), relative_bias=0.03)


@pytest.mark.parametrize("optimizer", [tl.LinearLEnKF, tl.GaussNewtonLEnKF])
@pytest.mark.parametrize("rate", [1.0, 1e4])
@pytest.mark.parametrize("rows", [1, 3])
def test_the_gain_is_stable_at_any_step_with_a_known_variance(optimizer, rate, rows):
    """The rows are all alike, so a batch has no noise, whatever its share of the data."""
    num_data, temperature = 50, 1.5
    settings = {"num_data": num_data, "noise_var": NOISE_VAR, "temperature": temperature}
    problem = Chains(optimizer, torch.zeros(4000, 1, 1), rate * NOISE_VAR / 4, **settings)
    draws = problem.run(torch.full((rows, 1), 2.0), torch.full((rows, 1), 6.0), moves=12)
    exact = temperature * NOISE_VAR / (4 * num_data)
    assert_mean(draws, 3.0, bias=0.002)
    assert_variance(draws, exact * (1 + rate) / (1 + rate / 2))


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_vector_outputs_with_a_variance_each_and_a_short_last_batch(optimizer):
    variances = torch.tensor([0.5, 1.0])
    inputs, targets = torch.ones(7, 1), torch.tensor([1.0, -2.0]).expand(7, 2)
    start = targets[0].view(2, 1) + torch.zeros(3000, 2, 1)
    problem = Chains(optimizer, start, 0.02, num_data=7, noise_var=variances.tolist())
    while problem.sampler.steps * problem.moves_per_stage < 120:
        for batch in zip(inputs.split(4), targets.split(4), strict=True):
            problem.stage(*batch)
    assert_mean(problem.weight[..., 0], targets[0])
    assert_variance(problem.weight[..., 0], variances / 7, relative_bias=0.05)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("start", [20.0, [0.1, 1.0]], ids=["one", "per output"])
def test_an_unknown_noise_variance_reaches_its_marginal_likelihood_estimate(optimizer, start):
    inputs = torch.randn(12, 2)
    inputs = torch.linalg.qr(inputs).Q * 12**0.5
    targets = inputs @ torch.randn(2, 2) + torch.randn(12, 2) * torch.tensor([1.5, 2.0])
    fit = torch.linalg.lstsq(inputs, targets).solution
    # Under a flat prior that is the unbiased estimate: it divides by 12 - 2, not by 12.
    expected = (targets - inputs @ fit).square().sum(0) / 10
    expected = expected.mean() if start == 20.0 else expected
    options = {"num_data": 12, "noise_var": start, "estimate_noise": True}
    problem = Chains(optimizer, fit.T.expand(200, 2, 2), 0.03 * expected.min().item(), **options)
    for _ in range(120):
        problem.stage(inputs, targets)
    found = torch.as_tensor(problem.sampler.noise_var).float()
    torch.testing.assert_close(found, expected, rtol=0.06, atol=0)
