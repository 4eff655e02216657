"""Imputed latents against quadrature of their conditional."""

import math

import pytest
import torch

from torch_lenkf import likelihoods
from torch_lenkf.kernels.noise import NoiseStream
from torch_lenkf.likelihoods import categorical

DRAWS = 20_000
# Kolmogorov's distance exceeds this with probability 1e-5.
KOLMOGOROV_BOUND = 2.47 / math.sqrt(DRAWS)

CUSTOM_POISSON = likelihoods.Custom(lambda latent, count: count * latent - latent.exp())
LAPLACE = likelihoods.Custom(lambda latent, observed: -5 * (observed - latent).abs())
# The observation is exponential with the latent as its rate: NaN for a negative latent.
WALLED = likelihoods.Custom(lambda latent, observed: latent.log() - latent * observed)
BOX = likelihoods.Custom(lambda latent, observed: ((observed - latent).abs() < 0.3).double().log())

CASES = [
    (likelihoods.Gaussian(0.3), 1.0, 2.5, -2.0),
    (likelihoods.Bernoulli(), 0.3, 0.5, 1),
    (likelihoods.Bernoulli(), 2.0, 9.0, 0),
    (likelihoods.Bernoulli(), -200.0, 400.0, 1),
    (likelihoods.Bernoulli(), 0.0, 1e6, 1),
    (likelihoods.Bernoulli(), 1e4, 0.1, 0),
    (likelihoods.Poisson(), 0.5, 0.4, 3),
    (likelihoods.Poisson(), 2.0, 4.0, 0),
    (likelihoods.Poisson(), 0.0, 1e6, 0),
    (likelihoods.Poisson(), -5.0, 0.5, 1e6),
    (likelihoods.Poisson(), 0.0, 2.0, 1e11),
    (likelihoods.Poisson(), 900.0, 0.5, 2),
    (likelihoods.Poisson(), -900.0, 0.5, 2),
    (likelihoods.NegativeBinomial(0.4), 0.5, 2.0, 0),
    (likelihoods.NegativeBinomial(0.05), -1.0, 3.0, 400),
    (likelihoods.Probit(0.5), 0.3, 2.0, 0),
    (likelihoods.Probit(0.01), -13.0, 1.0, 1),
    (likelihoods.Probit(1e-4), 500.0, 2.0, 0),
    (likelihoods.Rainfall(3.0, 0.16), 1.0, 0.5, 0),
    (likelihoods.Rainfall(3.0, 0.16), 100.0, 0.5, 0),
    (likelihoods.Rainfall(3.0, 0.16), -1.0, 0.5, 8),
    (likelihoods.StudentT(2.0, 0.2), 0.0, 2.0, 0.7),
    (likelihoods.StudentT(2.0, 0.2), 0.0, 1.0, 4.0),
    (likelihoods.StudentT(1.0, 0.01), 0.0, 1.0, 3.5),
    (likelihoods.StudentT(10.0, 0.3), 0.0, 1.0, 8.0),
    (likelihoods.StudentT(3.0, 0.5), 0.0, 0.5, 1e4),
    (CUSTOM_POISSON, 0.5, 0.4, 3),
    (CUSTOM_POISSON, -5.0, 0.5, 1e6),
    (CUSTOM_POISSON, 900.0, 0.5, 2),
    (LAPLACE, 0.0, 0.5, 30.0),
    (LAPLACE, 0.0, 4.0, 1.0),
    (WALLED, -6.0, 0.5, 2.0),
    (BOX, 0.0, 0.5, 5.0),
]


def quadrature_cdf(family, mean, variance, observed):
    """A grid over the conditional's mass, found by zooming in, and the distribution on it."""
    reach = 1000 + 10 * math.sqrt(variance)
    low, high = mean - reach, mean + reach
    for _ in range(4):
        grid = torch.linspace(low, high, 50_001, dtype=torch.float64)
        log_density = family.log_prob(grid, observed) - (grid - mean) ** 2 / (2 * variance)
        log_density = log_density.nan_to_num(nan=-math.inf)
        kept = grid[log_density > log_density.max() - 30]
        low, high = kept[0] - (grid[1] - grid[0]), kept[-1] + (grid[1] - grid[0])
    return grid, log_density.softmax(0).cumsum(0)


def kolmogorov_distance(draws, grid, cdf):
    empirical = torch.searchsorted(draws.sort().values, grid) / len(draws)
    return (empirical - cdf).abs().max()


@pytest.mark.parametrize(("family", "mean", "variance", "observed"), CASES, ids=str)
def test_imputed_latent_follows_its_conditional(family, mean, variance, observed):
    observed = torch.tensor(observed, dtype=torch.float64)
    means = torch.full((DRAWS,), mean, dtype=torch.float64)
    draws = family.impute(means, variance, observed, NoiseStream(0))
    grid, cdf = quadrature_cdf(family, mean, variance, observed)
    assert kolmogorov_distance(draws, grid, cdf) < KOLMOGOROV_BOUND


@pytest.mark.parametrize("family", [likelihoods.Poisson(), CUSTOM_POISSON], ids=str)
def test_each_element_gets_its_own_conditional(family):
    mean, variance = torch.tensor([0.0, 3.0, -2.0]), torch.tensor([0.3, 5.0, 1.5])
    counts = torch.tensor([2, 0, 500])
    draws = family.impute(mean.expand(DRAWS, 3), variance, counts, NoiseStream(1))
    assert draws.dtype == torch.float32
    for i in range(3):
        grid, cdf = quadrature_cdf(family, mean[i].item(), variance[i].item(), counts[i])
        assert kolmogorov_distance(draws[:, i].double(), grid, cdf) < KOLMOGOROV_BOUND


@pytest.mark.parametrize(
    ("mean", "variance", "rejection_rounds"),
    [
        ([0.5, -1.0, 1.0], [0.5, 2.0, 1.0], 20),
        ([30.0, -30.0, 25.0], [40.0, 40.0, 40.0], 20),
        ([2.0, -1.0, 1.0], [3.0, 6.0, 4.0], 0),
    ],
)
def test_categorical_latent_follows_its_conditional(mean, variance, rejection_rounds, monkeypatch):
    monkeypatch.setattr(categorical, "_REJECTION_ROUNDS", rejection_rounds)
    family, label, count = likelihoods.Categorical(), torch.tensor(1), 5000
    mean, variance = torch.tensor(mean).double(), torch.tensor(variance).double()
    draws = family.impute(mean.expand(count, 3), variance, label, NoiseStream(2))

    offsets = torch.linspace(-7, 7, 81, dtype=torch.float64)
    grid = torch.cartesian_prod(*(draws.mean(0) + offsets[:, None] * draws.std(0)).T)
    log_prior = -((grid - mean) ** 2 / (2 * variance)).sum(-1)
    weights = (family.log_prob(grid, label) + log_prior).softmax(0)
    # The contrast of two classes is where the likelihood acts.
    grid, draws = (torch.cat([x, x[:, :1] - x[:, 1:2]], 1) for x in (grid, draws))
    true_mean = weights @ grid
    true_variance = weights @ (grid - true_mean) ** 2
    assert ((draws.mean(0) - true_mean).abs() < 4.5 * (true_variance / count).sqrt()).all()
    assert ((draws.var(0) / true_variance - 1).abs() < 4.5 * math.sqrt(3 / count)).all()


@pytest.mark.parametrize(
    ("family", "observed"),
    [
        (likelihoods.Gaussian(0.3), 1.5),
        (likelihoods.StudentT(3.0, 0.7), 2.0),
        (likelihoods.Probit(0.6), 1.0),
        (likelihoods.Rainfall(2.0, 0.4), 0.0),
        (likelihoods.Rainfall(2.0, 0.4), 3.0),
    ],
    ids=str,
)
def test_gibbs_on_the_gaussian_view_reaches_the_conditional(family, observed):
    noise, observed = NoiseStream(3), torch.tensor(observed)
    mean = torch.full((DRAWS,), 0.3, dtype=torch.float64)
    latent = mean
    for _ in range(20):
        values, variances = family.draw_gaussian(latent, observed, noise)
        latent = likelihoods.Gaussian(variances).impute(mean, 0.8, values, noise)
    grid, cdf = quadrature_cdf(family, 0.3, 0.8, observed)
    assert kolmogorov_distance(latent, grid, cdf) < KOLMOGOROV_BOUND
