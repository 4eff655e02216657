import pytest
import torch
from torch.distributions import Gamma, InverseGamma, Uniform

from tests.filters.non_gaussian import INDEPENDENT, MEAN, VARIANCE, by_quadrature, scalar_model
from tests.hierarchical.truth import assert_follows
from torch_lenkf.filters import Estimate, GibbsEnKF, GibbsEnKS, HierarchicalModel, ParticleFilter
from torch_lenkf.likelihoods import Poisson, Probit, Rainfall, StudentT

MEMBERS = 3000
FAMILIES = {
    "student": (StudentT(2.0, 0.7), 0.0, [0.3, -2.5, 40.0]),
    "student, latent noise": (StudentT(3.0, 0.7), 0.4, [0.3, -2.5, 4.0]),
    "rainfall": (Rainfall(3.0, 0.5), 0.0, [0.0, 0.2, 9.0]),
    "probit": (Probit(0.8), 0.0, [0.0, 1.0]),
    "poisson": (Poisson(), 0.6, [0.0, 2.0, 11.0]),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_from_the_posterior_of_non_gaussian_data(name):
    family, latent_variance, values = FAMILIES[name]
    values = torch.tensor(values).double()
    model = scalar_model(len(values), observation_noise=latent_variance, likelihood=family)
    exact = by_quadrature(values, latent_variance, family)
    estimate = GibbsEnKF(model, MEMBERS, iterations=15, taper=INDEPENDENT, seed=0).step(values)
    assert_follows(estimate.draws.unsqueeze(0), exact, effective=MEMBERS / 2)

    smoother = GibbsEnKS(model, 100, chains=100, taper=INDEPENDENT, seed=0)
    draws = smoother.run([values], 30, burn_in=10).states.draws
    assert_follows(draws.reshape(100, 20, -1), exact)


def test_follows_a_large_particle_filter_over_a_series():
    model = scalar_model(1, observation_noise=0.0, likelihood=Rainfall(2.0, 0.5))
    series = [[1.0], [0.0], [float("nan")], [4.0]]
    exact = ParticleFilter(model, 100_000, seed=0).run(series)
    found = GibbsEnKF(model, MEMBERS, seed=0).run(series, keep_draws=True)
    assert_follows(found.draws.movedim(1, 0).unsqueeze(0), exact, effective=MEMBERS / 4)


def parameter_by_quadrature(prior, points, values, log_density, variance=VARIANCE):
    """The posterior of a parameter that independent components share."""
    states = torch.linspace(-12, 12, 1501, dtype=torch.float64).reshape(-1, 1, 1)
    variance = torch.as_tensor(variance)
    log_forecast = -((states - MEAN) ** 2 / variance + variance.log()) / 2
    evidence = (log_forecast + log_density(states, points.unsqueeze(-1), values)).logsumexp(0)
    weights = (prior.log_prob(points) + evidence.nansum(-1)).softmax(0)
    mean = weights @ points
    return Estimate(mean, weights @ (points - mean).square())


@pytest.mark.parametrize(
    ("prior", "family", "values"),
    [
        (Uniform(0.5, 8.0), lambda df: StudentT(df, 0.8), [0.3, 25.0, -1.0, -14.0, float("nan")]),
        (Uniform(1.0, 5.0), lambda power: Rainfall(power, 0.5), [0.0, 0.3, 12.0, 1.5, 0.9]),
    ],
    ids=["degrees of freedom", "exponent"],
)
def test_learns_a_family_s_setting(prior, family, values):
    values = torch.tensor(values).double()
    model = HierarchicalModel(
        scalar_model(len(values), observation_noise=0.0),
        {"setting": prior},
        lambda setting: {"likelihood": family(setting)},
    )
    points = (prior.low + (torch.arange(200) + 0.5) / 200 * (prior.high - prior.low)).double()
    exact = parameter_by_quadrature(
        prior, points, values, lambda x, setting, z: family(setting).log_prob(x, z)
    )
    learner = GibbsEnKF(model, 1500, iterations=12, taper=INDEPENDENT, seed=0)
    learner.step(values)
    assert_follows(learner.parameters["setting"], exact, effective=750)


def test_learns_the_process_noise():
    prior, values = Gamma(4.0, 4.0), torch.tensor([4.5, -3.0, 2.0]).double()
    model = HierarchicalModel(
        scalar_model(3, observation_noise=0.5),
        {"variance": prior},
        lambda variance: {"process_noise": variance},
    )
    points = torch.linspace(0.02, 8, 300).double()
    exact = parameter_by_quadrature(
        prior, points, values, lambda x, _, z: -((z - x) ** 2), variance=0.7 + points.unsqueeze(-1)
    )
    learner = GibbsEnKF(model, 1500, taper=INDEPENDENT, seed=0)
    learner.step(values)
    assert_follows(learner.parameters["variance"], exact, effective=750)


def test_a_user_s_conditional_gives_student_noise_as_a_scale_mixture():
    df, scale, values = 3.0, 0.7, torch.tensor([0.3, -2.5, 9.0]).double()
    model = HierarchicalModel(
        scalar_model(3, observation_noise=1.0),
        {"mixing": InverseGamma(torch.full((3,), df / 2), df / 2)},
        lambda mixing: {"observation_noise": scale**2 * mixing},
    )

    def draw_mixing(given):
        squares = ((given.data - given.states) / scale).square()
        return InverseGamma((df + 1) / 2, (df + squares) / 2)

    learner = GibbsEnKF(model, MEMBERS, iterations=60, updates={"mixing": draw_mixing}, seed=0)
    exact = by_quadrature(values, 0.0, StudentT(df, scale))
    assert_follows(learner.step(values).draws.unsqueeze(0), exact, effective=MEMBERS / 3)
