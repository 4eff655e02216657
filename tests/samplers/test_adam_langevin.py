import io
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torch_lenkf as tl
from tests.tolerances import assert_mean


def pull(weights, curvature=1.0):
    weights.grad = curvature * weights.detach()


@given(
    lr=st.floats(1e-4, 0.1),
    betas=st.tuples(st.floats(0, 0.99), st.floats(0.5, 0.999)),
    eps=st.sampled_from([1e-8, 1e-3]),
)
def test_while_it_fits_it_is_adam_with_the_prior_as_weight_decay(lr, betas, eps):
    generator = torch.Generator().manual_seed(0)
    ours, theirs = ([nn.Parameter(torch.ones(50).double()) for _ in range(2)] for _ in range(2))
    options = {"lr": lr, "betas": betas, "eps": eps}
    sampler = tl.AdamLangevin(ours, num_data=8, prior=tl.priors.Normal(2.0), **options)
    adam = torch.optim.Adam(theirs, weight_decay=1 / 32, **options)
    schedules = [torch.optim.lr_scheduler.StepLR(each, 7, 0.5) for each in (sampler, adam)]
    for step in range(20):
        gradient = torch.randn(50, generator=generator).double()
        for always, sometimes in (ours, theirs):
            always.grad, sometimes.grad = gradient, gradient if step % 3 == 2 else None
        for each in (sampler, adam, *schedules):
            each.step()
    torch.testing.assert_close(ours, theirs)


def test_at_temperature_zero_it_stays_adam():
    ours, theirs = (nn.Parameter(torch.linspace(1, 2, 9).double()) for _ in range(2))
    sampler = tl.AdamLangevin([ours], 0.01, num_data=8, temperature=0, fit_steps=2, heat_steps=2)
    adam = torch.optim.Adam([theirs], 0.01)
    for _ in range(150):
        for weights, optimizer in ((ours, sampler), (theirs, adam)):
            pull(weights)
            optimizer.step()
    torch.testing.assert_close(ours, theirs)


def test_the_noise_starts_after_the_fit_and_the_scale_stops_after_the_heating():
    runs = [nn.Parameter(torch.ones(100)) for _ in range(2)]
    options = {"num_data": 50, "fit_steps": 5, "heat_steps": 100}
    samplers = [tl.AdamLangevin([each], 0.05, seed=i, **options) for i, each in enumerate(runs)]
    assert samplers[0].warmup == 105
    equal, scales = [], []
    for _ in range(150):
        for weights, sampler in zip(runs, samplers, strict=True):
            pull(weights)
            sampler.step()
        equal.append(torch.equal(*runs))
        scales.append(samplers[0].state[runs[0]]["mean_square"].clone())
    assert equal == [True] * 5 + [False] * 145
    assert not torch.equal(scales[103], scales[104])
    assert torch.equal(scales[104], scales[-1])


@pytest.mark.parametrize("betas", [(0.9, 0.999), (0.0, 0.9)])
def test_a_badly_conditioned_gaussian_is_sampled_without_bias(betas):
    std, temperature, rows = torch.tensor([0.03, 0.3, 1.0]), 0.3, 40
    weights = nn.Parameter(std * torch.randn(4000, 3))
    sampler = tl.AdamLangevin(
        [weights], 0.02, num_data=rows, temperature=temperature, betas=betas, fit_steps=0
    )
    squares, heat = [], []
    for step in range(1200):
        pull(weights, 1 / (rows * std**2))
        sampler.step()
        if step >= 900 and step % 10 == 0:
            squares.append((weights.detach() / std).square())
            heat.append(sampler.diagnostics()["kinetic_temperature"])
    assert_mean(torch.stack(squares).mean(0), temperature)
    if betas[0]:
        # The momentum of a stiff coordinate is a little cooler in this splitting.
        assert torch.stack(heat).mean() == pytest.approx(temperature, rel=0.03)


def test_the_target_holds_while_a_schedule_makes_lr_jump():
    weights = nn.Parameter(torch.zeros(20_000))
    prior = tl.priors.Normal(0.5)
    sampler = tl.AdamLangevin([weights], 0.02, num_data=10, prior=prior, fit_steps=0)
    weights.grad = torch.zeros_like(weights)
    for step in range(700):
        sampler.param_groups[0].update(initial_lr=0.02, lr=[0.02, 1e-7, 0.0][step // 20 % 3])
        sampler.step()
    assert_mean(weights.detach().square(), 0.25, bias=0.003)


def test_a_weight_without_a_gradient_takes_bounded_steps_and_wakes_gently():
    weights, lr = nn.Parameter(torch.zeros(20_000)), 1e-3
    sampler = tl.AdamLangevin([weights], lr, num_data=100, fit_steps=0, heat_steps=0, adapt_steps=9)
    weights.grad = torch.zeros_like(weights)
    for _ in range(1000):
        sampler.step()
    # The first 15 steps or so are lost to starting at rest.
    assert weights.detach().std() == pytest.approx(5 * lr * math.sqrt(1000), rel=0.05)
    before, weights.grad = weights.detach().clone(), torch.full_like(weights, 1e4)
    sampler.step()
    assert (weights - before).mean().item() == pytest.approx(-0.1 * 5 * lr, rel=0.05)


def test_a_parameter_that_is_thawed_late_finds_its_own_scale():
    early, late = nn.Parameter(torch.ones(1)), nn.Parameter(torch.zeros(5000))
    sampler = tl.AdamLangevin(
        [early, late], 0.01, num_data=10**9, fit_steps=50, heat_steps=50, seed=0
    )
    for step in range(250):
        early.grad = torch.ones(1)
        late.grad = torch.full_like(late, 3.0) if step >= 200 else None
        sampler.step()
    assert late.mean().item() == pytest.approx(-0.5, rel=0.01)


def test_betas_from_a_configuration_leave_the_state_plain():
    from omegaconf import OmegaConf

    weights = nn.Parameter(torch.ones(1))
    sampler = tl.AdamLangevin([weights], 0.1, num_data=3, betas=OmegaConf.create([0.5, 0.9]))
    torch.save(sampler.state_dict(), stream := io.BytesIO())
    stream.seek(0)
    assert torch.load(stream, weights_only=True)["param_groups"][0]["betas"] == (0.5, 0.9)


@pytest.mark.parametrize(
    "options",
    [
        {"betas": 0.9},
        {"betas": (0.9, 1.0)},
        {"betas": (-0.1, 0.9)},
        {"eps": 0},
        {"fit_steps": -1},
        {"heat_steps": 0.5},
        {"adapt_steps": -1},
    ],
    ids=str,
)
def test_invalid_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        tl.AdamLangevin([nn.Parameter(torch.ones(1))], 0.1, num_data=3, **options)
