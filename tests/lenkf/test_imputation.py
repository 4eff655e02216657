"""Posteriors of non-Gaussian data against quadrature over the parameter and the latents."""

import pytest
import torch
import torch.nn.functional as F
from torch.distributions import Bernoulli, Laplace, Poisson

import torch_lenkf as tl
from tests.lenkf.problems import OPTIMIZERS, Chains
from tests.tolerances import assert_mean, assert_variance

INPUTS = torch.tensor([[1.0], [-0.7], [1.6]])
NOISE_VAR, PRIOR_STD, CHAINS = 0.6, 1.5, 2000


def quadrature(log_prob, targets, noise_var=NOISE_VAR, prior_std=PRIOR_STD):
    """The posterior mean and variance of the slope."""
    slope = torch.linspace(-10, 10, 801).double()
    noise = torch.linspace(-7, 7, 281).double()
    latents = (INPUTS * slope).unsqueeze(-1) + noise_var**0.5 * noise
    rows = (log_prob(latents, targets.double().view(-1, 1, 1)) - noise**2 / 2).logsumexp(-1)
    mass = (rows.sum(0) - (slope / prior_std) ** 2 / 2).softmax(0)
    mean = mass @ slope
    return mean.item(), (mass @ (slope - mean) ** 2).item()


def sample(optimizer, likelihood, targets, lr, outputs=1, **options):
    prior = tl.priors.Normal(PRIOR_STD)
    options |= {"num_data": 3, "prior": prior, "noise_var": NOISE_VAR, "likelihood": likelihood}
    return Chains(optimizer, torch.zeros(CHAINS, outputs, 1), lr, **options).run(
        INPUTS, targets, 130
    )


def check(optimizer, likelihood, log_prob, targets, **options):
    targets = torch.tensor(targets).unsqueeze(1)
    mean, variance = quadrature(log_prob, targets)
    draws = sample(optimizer, likelihood, targets, 0.03 * 3 * variance, **options)
    assert_mean(draws, mean, bias=0.03 * abs(mean))
    assert_variance(draws, variance, relative_bias=0.06)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_poisson(optimizer):
    def log_prob(latent, counts):
        return Poisson(latent.exp()).log_prob(counts)

    check(optimizer, tl.likelihoods.Poisson(), log_prob, [4, 0, 2])


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_bernoulli(optimizer):
    def log_prob(latent, labels):
        return Bernoulli(logits=latent).log_prob(labels)

    check(optimizer, tl.likelihoods.Bernoulli(), log_prob, [1.0, 1.0, 1.0], imputations=3)


def test_a_log_likelihood_of_the_users_own():
    def log_prob(latent, observed):
        return Laplace(latent, 0.5).log_prob(observed)

    check(tl.LinearLEnKF, tl.likelihoods.Custom(log_prob), log_prob, [2.0, 0.5, 1.0])


@pytest.mark.parametrize("optimizer", [tl.LEnKF, tl.LinearLEnKF])
def test_two_categories_are_a_bernoulli_in_the_difference(optimizer):
    labels = torch.tensor([1, 0, 1])

    def log_prob(latent, labels):
        return F.logsigmoid((2 * labels - 1) * latent)

    mean, variance = quadrature(log_prob, labels, 2 * NOISE_VAR, 2**0.5 * PRIOR_STD)
    lr = 0.03 * 3 * variance / 2
    draws = sample(optimizer, tl.likelihoods.Categorical(), labels, lr, outputs=2, imputations=2)
    assert_mean(draws[:, 1] - draws[:, 0], mean, bias=0.03 * abs(mean))
    assert_variance(draws[:, 1] - draws[:, 0], variance, relative_bias=0.15)
