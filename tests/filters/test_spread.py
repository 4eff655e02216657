"""Rotation, adaptive inflation, and the warning of an overconfident ensemble."""

import warnings
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal
from torch.testing import assert_close

from tests.filters.linear_gaussian import DATA, linear_model
from tests.tolerances import assert_mean
from torch_lenkf import SamplerWarning, filters
from torch_lenkf.filters import LETKF, EnKF, IEnKS, StateSpaceModel, Wendland
from torch_lenkf.filters._spread.rotation import rotated
from torch_lenkf.kernels.noise import NoiseStream


def static(size, **changes):
    mean = torch.zeros(size, dtype=torch.float64)
    model = StateSpaceModel(None, initial_mean=mean, process_noise=0.0, observation_noise=1.0)
    return model.replace(**changes)


@given(st.integers(3, 9), st.integers(1, 9))
def test_rotation_keeps_the_mean_and_the_covariance(count, size):
    members = torch.randn(count, size).double().exp()
    turned = rotated(members, NoiseStream(0))
    assert_close(turned.mean(0), members.mean(0))
    assert_close(turned.T.cov(), members.T.cov())
    assert not torch.allclose(turned, members)


@pytest.mark.parametrize("size", [2, 6])
def test_rotation_favours_no_member(size):
    members = torch.randn(5, size).double()
    offsets = rotated(members.expand(4000, -1, -1), NoiseStream(0)) - members.mean(0)
    assert_mean(offsets, 0.0)
    assert_mean(offsets.square(), members.var(0, correction=0))


def test_default_rotates_outliers_only():
    def members(start, rotate):
        enkf = EnKF(static(2), start, square_root=True, rotate=rotate, seed=0)
        return enkf.step([0.0, 0.0]).draws

    start = torch.randn(60, 2).double()
    assert torch.equal(members(start, None), members(start, False))
    start[0] = 50.0
    assert torch.equal(members(start, None), members(start, True))
    assert not torch.equal(members(start, None), members(start, False))


@pytest.mark.parametrize(
    ("build", "worth"),
    [
        (partial(EnKF, square_root=True), 1.5),
        (partial(EnKF, square_root=True, taper=Wendland(2)), 1.0),
        (partial(LETKF, taper=Wendland(2)), 1.0),
        (IEnKS, 1.0),
    ],
)
@pytest.mark.parametrize("distance", [0.0, 6.0])
def test_adaptive_inflation_is_the_mode_of_the_finite_size_prior(build, worth, distance):
    start = torch.randn(8, 1).double()
    start = (start - start.mean()) / start.std()
    count = worth * len(start)
    grid = torch.linspace(0, 6, 60_001).double()
    mode = grid[((distance - grid) ** 2 + count * (1 + grid**2 / count).log()).argmin()].item()
    estimate = build(static(1), start, inflation="adaptive", seed=0).step([distance])
    inflated = 1 + mode**2 / count
    assert estimate.mean.item() == pytest.approx(mode, abs=0.01)
    assert estimate.variance.item() == pytest.approx(inflated / (1 + inflated), rel=0.005)


@pytest.mark.parametrize("options", [{"inflation": "auto"}, {"rotate": "yes"}])
@pytest.mark.parametrize("build", [EnKF, IEnKS, partial(LETKF, taper=Wendland(2))])
def test_bad_options(build, options):
    with pytest.raises((ValueError, TypeError), match=f"{next(iter(options))} must be"):
        build(linear_model(), **options).run(DATA)


def learner(model, **options):
    hierarchy = filters.HierarchicalModel(model, {"idle": Normal(0.0, 1.0)}, lambda idle: {})
    return filters.ParticleEnKF(hierarchy, 10, **options)


WATCHED = {
    "enkf": EnKF,
    "letkf": partial(LETKF, taper=Wendland(2)),
    "ienks": IEnKS,
    "enks": partial(filters.EnKS, lag=1),
    "gibbs": partial(filters.GibbsEnKF, iterations=1),
    "particle enkf": learner,
    "shared": partial(learner, shared=True),
}


@pytest.mark.parametrize("name", WATCHED)
def test_ensemble_whose_errors_are_twice_its_spread_warns(name):
    truth = static(10, propagator=lambda x: 0.7 * x, process_noise=1.0, observation_noise=0.2)
    data = truth.simulate(30, seed=0)[1]
    with pytest.warns(SamplerWarning, match="the ensemble is overconfident") as caught:
        WATCHED[name](truth.replace(process_noise=0.2), seed=0).run(data)
    assert sum("overconfident" in str(each.message) for each in caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        WATCHED[name](truth, seed=0).run(data)


@pytest.mark.filterwarnings("error")
def test_outliers_and_a_scalar_series_raise_no_false_alarm():
    model = static(1, propagator=lambda x: 0.9 * x, process_noise=1.0)
    data = model.simulate(600, seed=0)[1]
    data[[3, 200]] = 100.0
    assert EnKF(model, seed=0).run(data).mean.isfinite().all()
