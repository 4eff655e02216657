"""The compiled loop takes the steps that the sampler itself takes, with the same noise."""

import copy
from functools import partial

import pytest
import torch

import torch_lenkf as tl
from tests.loop import problems
from tests.loop.problems import by_hand, position, run, start
from torch_lenkf.kernels.tape import binding

SPLIT = {"noise_var": problems.NOISE_VAR}
COMPILED = {
    "SGLD": partial(start, tl.SGLD),
    "pSGLD": partial(start, tl.pSGLD, 0.002, warmup=20),
    "SGHMC": partial(start, tl.SGHMC, 0.005),
    "SGNHT": partial(start, tl.SGNHT, 0.005),
    "AdL-scalar": partial(start, tl.AdL, 0.005, mass=0.5),
    "AdL-diagonal": partial(start, tl.AdL, 0.005, friction="diagonal"),
    "LEnKF": partial(start, tl.LEnKF, iterations=3, decay=0.9, **SPLIT),
    "LEnKF-published": partial(start, tl.LEnKF, published=True, split=0.7, **SPLIT),
    "GaussNewtonLEnKF": partial(start, tl.GaussNewtonLEnKF, 0.2, **SPLIT),
    "MCLMC": partial(start, tl.MCLMC, warmup=0),
}
UNCOMPILED = {
    "AdL-matrix": partial(start, tl.AdL, 0.005, friction="matrix"),
    "eAdL": partial(start, tl.eAdL, 0.005),
    "AdamLangevin": partial(start, tl.AdamLangevin, fit_steps=3, heat_steps=3),
    "estimated noise": partial(start, tl.LEnKF, estimate_noise=True, **SPLIT),
    "own prior": partial(start, prior=torch.distributions.Cauchy(0, 1)),
}
every_compiled = pytest.mark.parametrize("name", COMPILED)


def outcome(loop, begin, steps):
    model, sampler = begin()
    # The cycle starts without noise, so that AdL changes its rule in mid-run.
    scheduler = tl.schedules.Cyclical(sampler, 25, explore=0.3, floor=0.2)
    scheduler = None if isinstance(sampler, tl.MCLMC) else scheduler
    sampler.param_groups[0]["exploring"] &= scheduler is not None
    posterior = tl.Posterior(model, burn_in=5, every=3)
    losses = loop(model, sampler, steps, posterior=posterior, scheduler=scheduler)
    counters = sampler.steps, sampler.noise.counter, posterior.steps
    return position(model), posterior["0.weight"], losses, sampler.diagnostics(), counters


@every_compiled
def test_every_compiled_sampler_follows_to_rounding(name):
    found = outcome(partial(run, compiled=True), COMPILED[name], 60)
    torch.testing.assert_close(found, outcome(by_hand, COMPILED[name], 60), rtol=1e-4, atol=1e-5)


def test_in_double_precision_it_follows_to_double_rounding():
    begin = partial(COMPILED["LEnKF"], dtype=torch.float64)
    found = outcome(partial(run, compiled=True), begin, 30)
    torch.testing.assert_close(found[:2], outcome(by_hand, begin, 30)[:2], rtol=0, atol=1e-13)


def test_mclmc_tunes_alike():
    """Tuning amplifies rounding, so this takes double precision and a short run."""
    begin = partial(
        start,
        tl.MCLMC,
        dtype=torch.float64,
        warmup=30,
        prior=tl.priors.Centred(tl.priors.Normal(0.5)),
    )
    found = outcome(partial(run, compiled=True), begin, 35)
    torch.testing.assert_close(found, outcome(by_hand, begin, 35), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", UNCOMPILED)
def test_other_samplers_run_with_the_same_result(name):
    found = outcome(run, UNCOMPILED[name], 15)
    torch.testing.assert_close(found, outcome(by_hand, UNCOMPILED[name], 15), rtol=1e-4, atol=1e-5)
    with pytest.raises(ValueError, match="cannot be compiled"):
        run(*UNCOMPILED[name](), 1, compiled=True)


@every_compiled
def test_threads_and_pauses_change_nothing(name, monkeypatch):
    model, sampler = COMPILED[name]()
    run(model, sampler, 1)
    twin, resumed = copy.deepcopy((model, sampler))
    monkeypatch.setattr(binding.Binding, "count_lanes", lambda self, rows: 1)
    run(model, sampler, 20, posterior=tl.Posterior(model, every=3))
    monkeypatch.setattr(binding.Binding, "count_lanes", lambda self, rows: 2)
    run(twin, resumed, 20)
    assert torch.equal(position(model), position(twin))


def test_a_second_call_goes_on_with_the_same_batches():
    whole, parts = start(), start()
    run(*whole, 30)
    for steps in (7, 0, 23):
        run(*parts, steps)
    assert torch.equal(position(whole[0]), position(parts[0]))


def test_one_chain_with_a_frozen_and_an_unused_layer():
    def begin():
        torch.manual_seed(0)
        model = problems.network()
        model[0].requires_grad_(False)
        model[2].idle = torch.nn.Parameter(torch.ones(3))
        return model, tl.SGHMC(model.parameters(), 0.01, num_data=problems.ROWS, seed=0)

    compiled, plain = begin(), begin()
    torch.testing.assert_close(run(*compiled, 20, compiled=True), by_hand(*plain, 20))
    torch.testing.assert_close(position(compiled[0]), position(plain[0]))
    assert (compiled[0][2].idle == 1).all()
