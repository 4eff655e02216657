"""MCLMC against exact posteriors. The contract suite covers what it shares with other samplers."""

import math

import pytest
import torch
from scipy import integrate
from torch import nn

import torch_lenkf as tl
from tests.callbacks.modules import ROWS, TARGET, Means, make_trainer
from tests.tolerances import assert_mean

# The bias of a variance at the default `energy_variance`.
BIAS = 0.02


def draw(potential, start, steps=200, returned=lambda losses: losses, **options):
    """`[chains, draws, size]` from `exp(-potential / T) * prior`, with N = 10."""
    weights = nn.Parameter(start)
    sampler = tl.MCLMC([weights], num_data=10, chains=len(start), **options)

    def closure():
        losses = potential(weights) / 10
        losses.mean().backward()
        return returned(losses)

    draws = []
    for step in range(sampler.param_groups[0]["warmup"] + steps):
        sampler.step(closure)
        if step >= sampler.param_groups[0]["warmup"]:
            draws.append(weights.detach().clone())
    return torch.stack(draws, dim=1), sampler


def half_square(weights):
    return weights.square().sum(1) / 2


@pytest.mark.parametrize("size", [1, 2, 50])
def test_a_tempered_normal_of_any_dimension(size):
    draws, _ = draw(half_square, torch.randn(300, size), warmup=150, temperature=0.4)
    assert_mean(draws.mean((1, 2)), 0.0)
    assert_mean(draws.square().mean((1, 2)) / 0.4, 1.0, bias=BIAS)


@pytest.mark.parametrize("returned", [torch.positive, torch.mean, lambda losses: None])
def test_scales_that_span_five_orders_from_a_start_far_away(returned):
    sd = torch.logspace(-3, 2, 12)
    draws, _ = draw(lambda w: half_square(w / sd), torch.randn(100, 12), returned=returned)
    assert_mean((draws / sd).square().mean(1), 1.0, bias=BIAS)


def test_a_correlated_regression_with_its_prior():
    x = torch.randn(10, 4) + 2 * torch.randn(10, 1)
    y, prior = torch.randn(10), tl.priors.Normal(0.7)
    draws, _ = draw(lambda w: half_square(w @ x.T - y), torch.randn(200, 4), 300, prior=prior)
    precision = x.T @ x + torch.eye(4) / 0.49
    white = (draws - precision.inverse() @ x.T @ y) @ torch.linalg.cholesky(precision)
    assert_mean(white.mean(1), 0.0)
    assert_mean(white.mT @ white / 300, torch.eye(4), bias=BIAS)


@pytest.mark.parametrize(
    ("prior", "lowest"), [(tl.priors.Laplace(0.5), -20), (torch.distributions.HalfNormal(1.0), 0)]
)
def test_a_skewed_posterior_against_quadrature(prior, lowest):
    def potential(weights):
        return nn.functional.softplus(-4 * weights).sum(1)

    def moment(power):
        def integrand(value):
            point = torch.tensor([[value]])
            return value**power * math.exp(prior.log_prob(point) - potential(point))

        return integrate.quad(integrand, lowest, 20, points=[1e-6], epsabs=1e-5)[0]

    draws, _ = draw(potential, torch.rand(300, 3), prior=prior, warmup=200)
    assert draws.min() > lowest
    for power in (1, 2):
        exact = moment(power) / moment(0)
        assert_mean((draws**power).mean((1, 2)), exact, bias=BIAS * exact)


def test_each_chain_tunes_its_step_to_the_energy_variance():
    sd = torch.logspace(-1, 1, 40)[:, None]
    options = {"energy_variance": 1e-3, "precondition": False}
    _, sampler = draw(lambda w: half_square(w / sd), sd * torch.randn(40, 100), 1, **options)
    readings = sampler.diagnostics()
    relative = readings["step_size"] / sd[:, 0]
    assert relative.max() < 1.3 * relative.min()
    assert_mean(readings["energy_variance"], 1e-3, bias=3e-4)


def test_a_step_into_the_undefined_is_undone_and_a_chain_that_keeps_doing_so_warns():
    def walled(weights):
        return half_square(weights) + 0 * weights[:, 0].sqrt()

    with pytest.warns(tl.SamplerWarning, match="has undone"):
        draws, sampler = draw(walled, torch.rand(200, 2), lr=0.3, warmup=0)
    assert draws[..., 0].min() > 0 and sampler.diagnostics()["undone"].sum() > 0
    assert_mean(draws[:, 50:, 0].mean(1), math.sqrt(2 / math.pi), bias=BIAS)


def test_minibatches_are_noticed():
    with pytest.warns(tl.SamplerWarning, match="all rows"):
        draw(lambda w: half_square(w - torch.randn(3)), torch.randn(2, 3), 3, warmup=0)


def test_a_step_takes_two_gradients():
    calls = []
    draw(lambda w: calls.append(1) or half_square(w), torch.randn(2, 3), 100, warmup=0)
    # The first step needs a third, and so do the seven that check the closure.
    assert len(calls) == 208


def test_an_error_in_the_closure_leaves_the_parameters_where_they_were():
    weights, calls = nn.Parameter(torch.randn(3)), iter([1, 1])
    before, sampler = weights.detach().clone(), tl.MCLMC([weights], num_data=1)
    with pytest.raises(StopIteration):
        sampler.step(lambda: (next(calls) * weights.square().sum()).backward())
    assert torch.equal(weights, before) and sampler.steps == 0


def test_mistakes_are_named():
    first, second = (nn.Parameter(torch.ones(2)) for _ in range(2))
    with pytest.raises(TypeError, match=r"step\(closure\)"):
        tl.MCLMC([first], num_data=1).step()
    with pytest.raises(ValueError, match="temperature cannot differ"):
        tl.MCLMC([{"params": [first]}, {"params": [second], "temperature": 2}], num_data=1)
    for name in ("energy_variance", "persistence", "warmup", "precondition"):
        with pytest.raises(ValueError, match=name):
            tl.MCLMC([first], num_data=1, **{name: -1})


@pytest.mark.parametrize("chains", [1, 3])
def test_under_lightning(chains):
    module = Means(3000 // chains, lambda parameters: tl.MCLMC(parameters, warmup=100, **TARGET))
    collector = tl.callbacks.PosteriorCollector(burn_in=100, every=4)
    callbacks = [tl.callbacks.EnsembleChains(chains)] * (chains > 1)
    monitor = tl.callbacks.SamplerMonitor()
    make_trainer(*callbacks, collector, monitor, max_steps=140).fit(module, module.loader(ROWS))
    standard = module.standardised(collector.posterior["mean"]).mT.flatten(0, 1)
    assert_mean(standard.mean(1), 0.0)
    assert_mean(standard.square().mean(1), 1.0, bias=BIAS)
