"""Densities, moments, draws, missing values and bad input of every family."""

import copy
import math

import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.tolerances import assert_mean, assert_variance
from torch_lenkf import likelihoods
from torch_lenkf.kernels.noise import NoiseStream

LATENT = torch.tensor([-1.5, 0.2, 1.1], dtype=torch.float64)
ELEMENTWISE = [
    likelihoods.Gaussian(0.3),
    likelihoods.Bernoulli(),
    likelihoods.Poisson(),
    likelihoods.StudentT(12.0, 0.7),
    likelihoods.Probit(0.6),
    likelihoods.Rainfall(1.5, 0.8),
    likelihoods.NegativeBinomial(0.25),
]
CUSTOM = likelihoods.Custom(lambda latent, observed: -(observed - latent).cosh().log())


@pytest.mark.parametrize(
    ("family", "observed", "truth"),
    [
        (ELEMENTWISE[0], [0.5, -2.0, 1.0], scipy.stats.norm(LATENT, math.sqrt(0.3)).logpdf),
        (ELEMENTWISE[1], [1, 0, 1], scipy.stats.bernoulli(LATENT.sigmoid()).logpmf),
        (ELEMENTWISE[2], [0, 7, 2], scipy.stats.poisson(LATENT.exp()).logpmf),
        (ELEMENTWISE[3], [0.5, -2.0, 1.0], scipy.stats.t(12.0, LATENT, 0.7).logpdf),
        (ELEMENTWISE[6], [0, 7, 2], scipy.stats.nbinom(4, 4 / (4 + LATENT.exp())).logpmf),
    ],
)
def test_log_prob_is_the_textbook_density(family, observed, truth):
    assert family.log_prob(LATENT, torch.tensor(observed)).numpy() == pytest.approx(truth(observed))


def test_probit_is_the_chance_that_the_signal_is_positive():
    chance = scipy.stats.norm(LATENT, math.sqrt(0.6)).sf(0.0)
    found = likelihoods.Probit(0.6).log_prob(LATENT, torch.tensor([1, 0, 1]))
    assert found.numpy() == pytest.approx(scipy.stats.bernoulli(chance).logpmf([1, 0, 1]))


def test_rainfall_mass_and_density_sum_to_one():
    family = likelihoods.Rainfall(3.0, 0.4)
    log_amounts = torch.linspace(-60, 7, 20_001, dtype=torch.float64)[:, None]
    density = (family.log_prob(LATENT, log_amounts.exp()) + log_amounts).exp()
    dry = family.log_prob(LATENT, torch.zeros(3)).exp()
    total = dry + torch.trapezoid(density, log_amounts, dim=0)
    torch.testing.assert_close(total, torch.ones_like(total), atol=1e-6, rtol=0)


def test_categorical_is_minus_cross_entropy_and_shares_labels_between_chains():
    logits, labels = torch.randn(2, 5, 3), torch.tensor([0, 2, 1, 1, 0])
    truth = torch.distributions.Categorical(logits=logits).log_prob(labels)
    torch.testing.assert_close(likelihoods.Categorical().log_prob(logits, labels), truth)


@pytest.mark.parametrize("family", ELEMENTWISE, ids=str)
def test_draws_have_the_stated_moments(family):
    draws = family.sample(LATENT.expand(40_000, 3), NoiseStream(0))
    family.check(draws)
    assert_mean(draws, family.mean(LATENT))
    assert_variance(draws, family.variance(LATENT))


def test_categorical_draws_follow_the_softmax():
    labels = likelihoods.Categorical().sample(LATENT.expand(40_000, 3), NoiseStream(0))
    assert_mean(torch.nn.functional.one_hot(labels), LATENT.softmax(0))


@pytest.mark.parametrize("family", [*ELEMENTWISE, CUSTOM], ids=str)
def test_derivatives_match_finite_differences(family):
    observed, step = torch.tensor([1.0, 0.0, 1.0]), 1e-4
    below, at, above = (family.log_prob(LATENT + k * step, observed) for k in (-1, 0, 1))
    slope, curvature = family.derivatives(LATENT, observed)
    torch.testing.assert_close(slope, (above - below) / (2 * step), atol=1e-5, rtol=1e-5)
    torch.testing.assert_close(curvature, (2 * at - above - below) / step**2, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("family", ELEMENTWISE[3:6], ids=str)
def test_derivatives_hold_in_the_tails(family):
    latent = torch.tensor([-60.0, -9.0, 9.0, 60.0])
    for observed in torch.zeros(4), torch.ones(4):
        by_autograd = likelihoods.Likelihood._derivatives(
            family, latent.double(), observed.double()
        )
        found = family.derivatives(latent, observed)
        torch.testing.assert_close(found, by_autograd, atol=1e-5, rtol=1e-5, check_dtype=False)


def test_categorical_derivatives_match_autograd():
    family, label = likelihoods.Categorical(), torch.tensor(2)
    slope, curvature = family.derivatives(LATENT, label)
    torch.testing.assert_close(slope, torch.func.grad(family.log_prob)(LATENT, label))
    hessian = torch.autograd.functional.hessian(lambda x: family.log_prob(x, label), LATENT)
    torch.testing.assert_close(curvature, -hessian.diagonal())


@pytest.mark.parametrize("family", [*ELEMENTWISE, CUSTOM, likelihoods.Categorical()], ids=str)
def test_a_missing_observation_says_nothing(family):
    shape = (2, 3) if isinstance(family, likelihoods.Categorical) else (2,)
    latent = torch.full(shape, 0.4, requires_grad=True)
    observed = torch.tensor([math.nan, 1.0])
    family.check(observed)
    log_prob = family.log_prob(latent, observed)
    log_prob.sum().backward()
    assert log_prob[0] == 0
    assert not latent.grad[0].any()
    assert latent.grad[1].abs().min() > 0
    assert not any(part[0].any() for part in family.derivatives(latent.detach(), observed))

    draws = family.impute(latent.expand(4000, *shape), 2.0, observed, NoiseStream(0))
    assert_mean(draws[:, 0], 0.4)
    assert_variance(draws[:, 0], 2.0)


@pytest.mark.parametrize("family", [*ELEMENTWISE, CUSTOM], ids=str)
def test_imputation_repeats_and_hands_a_diverged_mean_back(family):
    mean, before = torch.tensor([0.1, math.inf, math.nan]), torch.get_rng_state()
    first = family.impute(mean, 0.5, torch.ones(3), NoiseStream(4))
    second = copy.deepcopy(family).impute(mean, 0.5, torch.ones(3), NoiseStream(4))
    assert first[0].isfinite() and first[0] == second[0]
    assert first[1].isinf() and first[2].isnan()
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("family", ELEMENTWISE, ids=str)
def test_log_prob_runs_under_vmap(family):
    observed = torch.tensor([1.0, math.nan, 0.0], dtype=torch.float64)
    slopes = torch.vmap(torch.func.grad(family.log_prob))(LATENT, observed)
    torch.testing.assert_close(slopes, family.derivatives(LATENT, observed)[0])


@given(
    family=st.sampled_from(ELEMENTWISE),
    mean=st.floats(-1e4, 1e4),
    log_variance=st.floats(-15, 12),
    observed=st.sampled_from([0.0, 1.0]),
    dtype=st.sampled_from([torch.bfloat16, torch.float32, torch.float64]),
)
def test_imputed_latents_are_finite_and_keep_the_dtype(family, mean, log_variance, observed, dtype):
    means = torch.full((2, 8), mean, dtype=dtype)
    draws = family.impute(means, math.exp(log_variance), torch.tensor(observed), NoiseStream(0))
    assert draws.dtype == dtype and draws.shape == means.shape
    assert draws.isfinite().all()


@pytest.mark.parametrize(
    ("family", "value"),
    [
        (likelihoods.Gaussian(), math.inf),
        (likelihoods.Bernoulli(), -1.0),
        (likelihoods.Probit(), 0.5),
        (likelihoods.Poisson(), 2.5),
        (likelihoods.Poisson(), -1.0),
        (likelihoods.Rainfall(2.0), -0.1),
        (likelihoods.Categorical(), -100.0),
    ],
    ids=str,
)
def test_check_names_the_value_and_its_place(family, value):
    with pytest.raises(ValueError, match=rf"found {value:g} at index \[1\]"):
        family.check(torch.tensor([1.0, value]))


@pytest.mark.parametrize("value", [0.0, -1.0, math.nan, torch.tensor([1.0, 0.0])])
def test_a_variance_must_be_positive(value):
    with pytest.raises(ValueError, match="noise_var must be positive"):
        likelihoods.Gaussian(value)
    with pytest.raises(ValueError, match="variance must be positive"):
        likelihoods.Poisson().impute(torch.zeros(2), value, torch.ones(2), NoiseStream(0))


def test_a_label_beyond_the_classes_is_named():
    with pytest.raises(ValueError, match="labels must run from 0 to 2"):
        likelihoods.Categorical().log_prob(torch.zeros(2, 3), torch.tensor([0, 3]))


def test_custom_family_explains_what_it_lacks():
    summed = likelihoods.Custom(lambda latent, observed: (latent - observed).sum())
    with pytest.raises(ValueError, match="Do not sum"):
        summed.log_prob(torch.zeros(2), torch.zeros(2))
    with pytest.raises(NotImplementedError, match="mean="):
        summed.mean(torch.zeros(2))
    impossible = likelihoods.Custom(lambda latent, observed: latent - math.inf)
    with pytest.raises(ValueError, match="every latent tried"):
        impossible.impute(torch.zeros(2), 1.0, torch.zeros(2), NoiseStream(0))


def test_custom_family_may_work_in_place():
    family = likelihoods.Custom(lambda x, y: -x.sub_(y.mul_(2)).square(), mean=torch.Tensor.exp_)
    latent, observed = torch.zeros(2), torch.ones(2)
    assert family.log_prob(latent, observed).tolist() == [-4, -4]
    family.mean(latent)
    assert (latent.tolist(), observed.tolist()) == ([0, 0], [1, 1])
