"""Inclusion probabilities against enumeration, and relevance against closed forms."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Normal

import torch_lenkf as tl

PRIOR = tl.priors.SpikeAndSlab(spike_std=0.2, slab_std=1.5, slab_probability=0.3)


def slab_probability(weights):
    slab = 0.3 * Normal(0.0, 1.5).log_prob(weights).exp()
    return slab / (slab + 0.7 * Normal(0.0, 0.2).log_prob(weights).exp())


def one_draw(model):
    draws = {name: value[None, None] for name, value in model.state_dict().items()}
    return tl.Posterior.from_draws(draws, model)


def test_linear_inclusion_is_the_mean_slab_probability():
    draws = torch.randn(3, 7, 1, 5) / 2
    posterior = tl.Posterior.from_draws({"weight": draws, "bias": torch.randn(3, 7, 1)})
    expected = slab_probability(draws).mean((0, 1, 2))
    torch.testing.assert_close(tl.selection.inclusion(posterior, PRIOR), expected)


def test_network_inclusion_is_the_sum_over_all_sparse_networks():
    weights = [torch.randn(shape) * 0.6 for shape in [(2, 2), (2, 2), (1, 2)]]
    chances = torch.cat([slab_probability(weight).flatten() for weight in weights])
    expected = torch.zeros(2)
    for present in map(torch.tensor, itertools.product([0.0, 1.0], repeat=10)):
        first, second, third = (part.view(-1, 2) for part in present.split([4, 4, 2]))
        chance = torch.where(present > 0, chances, 1 - chances).prod()
        expected += chance * (third @ second @ first)[0].clamp(max=1)

    draws = {f"{index}.weight": w.expand(4, 5000, -1, -1) for index, w in enumerate(weights)}
    found = tl.selection.inclusion(tl.Posterior.from_draws(draws), PRIOR)
    torch.testing.assert_close(found, expected, rtol=0, atol=5 * 0.5 / 20_000**0.5)


def test_a_strong_weight_into_a_dead_unit_does_not_count():
    prior = tl.priors.SpikeAndSlab(spike_std=0.01, slab_std=1.0, slab_probability=0.01)
    draws = {"in": 2 * torch.eye(2)[None, None], "out": torch.tensor([[[[2.0, 0.0]]]])}
    found = tl.selection.inclusion(tl.Posterior.from_draws(draws), prior)
    assert found[0] > 0.99 and found[1] < 0.01


def test_stored_draws_give_the_same_inclusion_as_those_in_memory(tmp_path):
    model = tl.Ensemble(nn.Sequential(*(nn.Linear(3, 3) for _ in range(12))), 2)
    kept, stored = tl.Posterior(model), tl.Posterior(model, path=tmp_path / "draws")
    kept.collect()
    stored.collect()
    found = tl.selection.inclusion(tl.Posterior.load(tmp_path / "draws"), PRIOR, networks=20)
    torch.testing.assert_close(found, tl.selection.inclusion(kept, PRIOR, networks=20))


def test_linear_relevance_is_the_standardised_coefficient():
    rows, model = 20_000, nn.Linear(3, 1)
    scales = torch.tensor([1.0, 10.0, 0.1])
    effects = model.weight.detach()[0].abs() * scales
    found = tl.selection.relevance(one_draw(model), torch.randn(rows, 3) * scales)
    torch.testing.assert_close(found[0, 0], effects / effects.norm(), rtol=5 / rows**0.5, atol=0)


def test_relevance_sees_a_pure_interaction_and_takes_groups():
    posterior, inputs = one_draw(nn.Linear(3, 1)), torch.randn(40_000, 3)

    def product(model, x):
        return x[:, :1] * x[:, 1:2] + model.bias

    found = tl.selection.relevance(posterior, inputs, [[0], [2], [0, 1]], forward=product)
    torch.testing.assert_close(found[0, 0], torch.tensor([1.0, 0.0, 1.0]), rtol=0, atol=0.03)


@given(scale=st.floats(0.01, 100))
def test_relevance_ignores_how_layers_share_their_scale(scale):
    model = nn.Sequential(nn.Linear(4, 5), nn.LeakyReLU(), nn.Linear(5, 2)).double()
    inputs = torch.randn(50, 4, dtype=torch.float64)
    before = tl.selection.relevance(one_draw(model), inputs)
    with torch.no_grad():
        model[0].weight *= scale
        model[0].bias *= scale
        model[2].weight /= scale
    torch.testing.assert_close(tl.selection.relevance(one_draw(model), inputs), before)


def test_nothing_is_relevant_to_a_constant():
    model = nn.Linear(2, 1)
    nn.init.zeros_(model.weight)
    assert (tl.selection.relevance(one_draw(model), torch.randn(9, 2)) == 0).all()


def test_bad_input_is_named():
    posterior = one_draw(nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 1)))
    with pytest.raises(TypeError, match="SpikeAndSlab"):
        tl.selection.inclusion(posterior, tl.priors.Normal(1.0))
    with pytest.raises(ValueError, match="layers must be names"):
        tl.selection.inclusion(posterior, PRIOR, "weight")
    with pytest.raises(ValueError, match="from input to output"):
        tl.selection.inclusion(posterior, PRIOR, ["1.weight", "0.weight"])
    with pytest.raises(ValueError, match="no draws yet"):
        tl.selection.inclusion(tl.Posterior(nn.Linear(3, 1)), PRIOR)
    with pytest.raises(ValueError, match="at least two rows"):
        tl.selection.relevance(posterior, torch.randn(3))
    with pytest.raises(ValueError, match="NaN"):
        tl.selection.relevance(posterior, torch.full((4, 3), torch.nan))
    with pytest.raises(ValueError, match="columns from 0 to 2"):
        tl.selection.relevance(posterior, torch.randn(4, 3), groups=[[3]])
