import math

import pytest
import torch
from torch import distributions as D

import torch_lenkf as tl
from tests.tolerances import assert_mean, assert_variance

MIXTURE = D.MixtureSameFamily(
    D.Categorical(torch.tensor([0.9, 0.1])), D.Normal(torch.zeros(2), torch.tensor([0.2, 1.5]))
)
PAIRS = [
    (tl.priors.Normal(0.7), D.Normal(0.0, 0.7)),
    (tl.priors.Laplace(0.4), D.Laplace(0.0, 0.4)),
    (tl.priors.StudentT(6, 0.5), D.StudentT(6.0, 0.0, 0.5)),
    (tl.priors.SpikeAndSlab(0.2, 1.5, 0.1), MIXTURE),
]
POINTS = torch.tensor([-40.0, -3.0, -0.3, 0.01, 0.5, 0.9, 7.0], dtype=torch.float64)


@pytest.mark.parametrize(("prior", "reference"), PAIRS)
def test_density_and_pull_match_torch_distributions(prior, reference):
    wrapped = tl.priors.as_prior(reference)
    close = {"rtol": 1e-5, "atol": 1e-6}
    torch.testing.assert_close(prior.log_prob(POINTS), reference.log_prob(POINTS), **close)
    torch.testing.assert_close(prior.pull(POINTS), wrapped.pull(POINTS), **close)


@pytest.mark.parametrize(("prior", "reference"), PAIRS)
def test_a_prior_in_the_sampler_equals_that_prior_in_the_loss(prior, reference):
    results = []
    for given in (prior, reference, None):
        parameter = torch.nn.Parameter(POINTS.float().repeat(3, 1))
        sampler = tl.SGLD([parameter], lr=0.1, num_data=20, prior=given, chains=3, seed=0)
        penalty = -reference.log_prob(parameter).sum(1) / 20 if given is None else 0.0
        (parameter.sin().sum(1) + penalty).mean().backward()
        sampler.step()
        results.append(parameter.detach())
    torch.testing.assert_close(results[0], results[2])
    torch.testing.assert_close(results[1], results[2])


def test_inclusion_probability_is_the_slabs_share():
    slab = 0.1 * D.Normal(0.0, 1.5).log_prob(POINTS).exp()
    expected = slab / MIXTURE.log_prob(POINTS).exp()
    torch.testing.assert_close(
        PAIRS[3][0].inclusion_probability(POINTS), expected, rtol=1e-4, atol=0
    )


@pytest.mark.parametrize("kind", [tl.SGLD, tl.SGHMC])
@pytest.mark.parametrize("prior", [D.Uniform(-1.0, 2.0), D.HalfNormal(1.5), D.Exponential(0.8)])
def test_a_bounded_prior_is_sampled_within_its_support(kind, prior):
    parameter = torch.nn.Parameter(prior.sample((10_000,)))
    parameter.grad = torch.zeros_like(parameter)
    sampler = kind([parameter], lr=0.02, num_data=4, prior=prior)
    for _ in range(200):
        sampler.step()
    assert prior.support.check(parameter).all()
    assert_mean(parameter, prior.mean, bias=0.01)
    assert_variance(parameter, prior.variance, relative_bias=0.01)


def test_the_density_is_zero_outside_the_support():
    log_prob = tl.priors.as_prior(D.Exponential(2.0)).log_prob(torch.tensor([-1.0, 1.0]))
    assert log_prob.tolist() == pytest.approx([-math.inf, math.log(2) - 2])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tl.priors.Normal(0), "std"),
        (lambda: tl.priors.Laplace(-1), "scale"),
        (lambda: tl.priors.StudentT(math.nan), "df"),
        (lambda: tl.priors.SpikeAndSlab(2.0, 1.0), "below slab_std"),
        (lambda: tl.priors.SpikeAndSlab(slab_probability=1), "slab_probability"),
        (lambda: tl.priors.as_prior(1.0), "tl.priors.Normal"),
        (lambda: tl.priors.as_prior(D.Poisson(1.0)), "discrete"),
        (lambda: tl.priors.as_prior(D.Dirichlet(torch.ones(2))), "elementwise"),
        (lambda: tl.priors.as_prior(D.Normal(torch.zeros(3), 1)).pull(torch.ones(1)), "not fit"),
    ],
)
def test_bad_priors_are_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize("upper", [None, math.inf])
def test_a_subclass_brings_its_own_density_and_bounds(upper):
    class Shifted(tl.priors.Normal):
        bounds = (0.0, upper)

        def log_prob(self, value):
            return super().log_prob(value + 2)

    parameter = torch.nn.Parameter(torch.tensor([1.0, 5.0]))
    parameter.grad = torch.zeros(2)
    tl.SGLD([parameter], 2.0, num_data=4, prior=Shifted(), temperature=0).step()
    assert parameter.tolist() == [0.5, 1.5]


def test_a_mixture_has_the_bounds_of_its_components():
    mixture = D.MixtureSameFamily(D.Categorical(torch.ones(2)), D.Exponential(torch.ones(2)))
    assert tl.priors.as_prior(mixture).log_prob(torch.tensor([-1.0, 1.0])).tolist() == [
        -math.inf,
        -1,
    ]
