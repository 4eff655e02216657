"""What the hierarchical filters share with all others: saving, resuming, forecasts and seeds."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.distributions import LogNormal
from torch.testing import assert_close

from tests.hierarchical.truth import SERIES, autoregression
from torch_lenkf.filters import (
    EnKS,
    GibbsEnKF,
    GibbsEnKS,
    HierarchicalModel,
    MetropolisEnKS,
    ParticleEnKF,
    ParticleEnKS,
    Wendland,
)
from torch_lenkf.likelihoods import Categorical, Poisson


def noisy(dtype=torch.float64, **changes):
    known = autoregression()
    known = type(known)(
        lambda x: 0.6 * x,
        initial_mean=known.initial_mean.to(dtype),
        process_noise=0.4,
        observation_noise=1.0,
    )
    return HierarchicalModel(
        known.replace(**changes),
        {"variance": LogNormal(-1.0, 0.5)},
        lambda variance: {"observation_noise": variance},
    )


FILTERS = {
    "enks": lambda model, seed: EnKS(model.known, 12, lag=2, seed=seed),
    "gibbs": lambda model, seed: GibbsEnKF(model, 12, iterations=2, taper=Wendland(3), seed=seed),
    "particle": lambda model, seed: ParticleEnKF(model, 20, 8, resample_below=0.9, seed=seed),
    "shared": lambda model, seed: ParticleEnKF(model, 20, 12, shared=True, seed=seed),
}
SMOOTHERS = {
    "gibbs": lambda model, series: GibbsEnKS(model, 8, seed=0).run(series, 4),
    "metropolis": lambda model, series: MetropolisEnKS(model, 8, seed=0).run(series, 4),
    "particle": lambda model, series: ParticleEnKS(model, 20, 8, seed=0).run(series),
}


@pytest.mark.parametrize("name", FILTERS)
def test_a_saved_filter_resumes_exactly(name, tmp_path):
    first, second = FILTERS[name](noisy(), 0), FILTERS[name](noisy(), 1)
    first.run(SERIES[:3])
    first.save(tmp_path / "filter.safetensors")
    second.load(tmp_path / "filter.safetensors")
    assert torch.equal(first.run(SERIES[3:]).mean, second.run(SERIES[3:]).mean)


@pytest.mark.parametrize("name", ["enks", "gibbs", "particle"])
def test_a_state_of_format_version_1_opens(name):
    path = Path(__file__).parents[1] / "fixtures" / f"hierarchical-{name}-v1.safetensors"
    resumed = FILTERS[name](noisy(), 1)
    resumed.load(path)
    assert resumed.stage == 3
    assert torch.equal(resumed.members, load_file(path)["members"])
    assert resumed.run(SERIES[3:]).mean.isfinite().all()


@pytest.mark.parametrize("name", FILTERS)
def test_a_forecast_leaves_the_filter_as_it_is(name):
    first, second = FILTERS[name](noisy(), 0), FILTERS[name](noisy(), 0)
    assert first.forecast(3, data=True).mean.shape == (3, 2)
    assert torch.equal(first.run(SERIES).mean, second.run(SERIES).mean)


@pytest.mark.parametrize("name", FILTERS)
def test_filters_take_counts_in_single_precision_and_spare_the_global_generator(name):
    before = torch.get_rng_state()
    model = noisy(torch.float32, likelihood=Poisson())
    estimates = FILTERS[name](model, 0).run(SERIES.abs().round().numpy())
    assert estimates.mean.dtype == torch.float32
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("name", SMOOTHERS)
def test_smoothers_repeat_with_a_seed_and_spare_the_global_generator(name):
    before = torch.get_rng_state()
    model, counts = noisy(torch.float32, likelihood=Poisson()), SERIES.abs().round()
    first, second = SMOOTHERS[name](model, counts), SMOOTHERS[name](model, counts.tolist())
    assert first.states.mean.dtype == torch.float32
    assert_close(first.states.draws, second.states.draws, atol=0, rtol=0)
    assert_close(first.parameters["variance"], second.parameters["variance"], atol=0, rtol=0)
    assert torch.equal(before, torch.get_rng_state())


def test_gibbs_methods_take_classes():
    model = noisy(likelihood=Categorical()).known
    series = [[1.0]] * 6
    for estimates in (GibbsEnKF(model, 200).run(series), GibbsEnKS(model).run(series, 20).states):
        assert (estimates.mean[:, 1] - estimates.mean[:, 0]).mean() > 0.2
