"""The particle filter and the MCMC-EnKF."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.filters.linear_gaussian import DATA, assert_close_to, exact_estimates, linear_model
from tests.filters.non_gaussian import INDEPENDENT, by_quadrature, scalar_model
from torch_lenkf import SamplerWarning
from torch_lenkf.filters import EnKF, KalmanFilter, MCMCEnKF, ParticleFilter
from torch_lenkf.filters.particle import systematic_resample
from torch_lenkf.kernels.noise import NoiseStream
from torch_lenkf.likelihoods import Poisson

COUNTS = torch.tensor([0.0, 6.0]).double()


@pytest.mark.parametrize("resample_below", [0.0, 0.5, 1.0])
def test_particle_filter_approaches_the_kalman_filter(resample_below):
    model = linear_model(observation_noise=[3.0, 2.0])
    particles = ParticleFilter(model, 100_000, resample_below=resample_below, seed=0)
    kalman = KalmanFilter(model)
    # About one member in thirty keeps any weight when none is resampled.
    assert_close_to(particles.run(DATA), kalman.run(DATA), 100_000 / 50)
    assert abs(particles.log_likelihood - kalman.log_likelihood) < 5 / 2000**0.5


@pytest.mark.parametrize("latent_variance", [0.0, 0.4])
def test_particle_filter_matches_quadrature(latent_variance):
    model = scalar_model(2, observation_noise=latent_variance, likelihood=Poisson())
    particles = ParticleFilter(model, 100_000, seed=0)
    estimate = particles.step(COUNTS)
    exact = by_quadrature(COUNTS, latent_variance, Poisson())
    assert_close_to(estimate, exact, particles.effective_members / 2)
    assert_close_to(estimate.from_draws(estimate.draws), exact, particles.effective_members / 2)


def test_particle_filter_warns_when_one_member_has_all_the_weight():
    particles = ParticleFilter(scalar_model(50, observation_noise=0.01), 20, seed=0)
    with pytest.warns(SamplerWarning, match="stage 1: the ensemble has collapsed"):
        assert particles.step(torch.zeros(50)).mean.isfinite().all()


@pytest.mark.parametrize(("copies", "process_noise"), [(1, 1e-6), (100, 0.0)])
def test_particle_filter_warns_when_a_few_members_have_all_the_weight(copies, process_noise):
    model = scalar_model(1, observation_noise=1.0).replace(process_noise=process_noise)
    members = torch.full((1000,), 50.0)
    members[: 5 * copies] = torch.linspace(0, 0.01, 5).repeat(copies)
    with pytest.warns(SamplerWarning, match="5.0 effective members of 1000"):
        ParticleFilter(model, members, seed=0).step([0.0])


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30).filter(lambda w: sum(w) > 1e-3))
def test_resampling_repeats_each_member_to_within_one(weights):
    weights = torch.tensor(weights, dtype=torch.float64)
    weights /= weights.sum()
    counts = systematic_resample(weights, NoiseStream(0)).bincount(minlength=len(weights))
    assert ((counts - len(weights) * weights).abs() < 1 + 1e-9).all()


def test_mcmc_enkf_approaches_the_kalman_filter():
    model = linear_model()
    assert_close_to(MCMCEnKF(model, 20_000, seed=0).run(DATA), exact_estimates(model), 20_000 / 8)


def test_mcmc_enkf_matches_quadrature():
    model = scalar_model(2, observation_noise=0.4, likelihood=Poisson())
    estimate = MCMCEnKF(model, 4000, taper=INDEPENDENT, seed=0).step(COUNTS)
    assert_close_to(estimate, by_quadrature(COUNTS, 0.4, Poisson()), 4000 / 2)


@pytest.mark.parametrize("operator", [lambda x: (x - 0.3) ** 3, lambda x: (x - 0.7).relu()])
def test_mcmc_enkf_sees_a_nonlinear_operator_as_the_enkf_does(operator):
    model = scalar_model(1, observation_noise=0.01, operator=operator)
    expected = EnKF(model, 100_000, seed=1).step([1.5])
    assert_close_to(MCMCEnKF(model, 20_000, seed=0).step([1.5]), expected, 20_000 / 8)


def test_mcmc_enkf_needs_latent_noise():
    model = scalar_model(2, observation_noise=0.0, likelihood=Poisson())
    with pytest.raises(ValueError, match=r"stage 1: .*observation_noise must be positive"):
        MCMCEnKF(model, 5).step(COUNTS)
