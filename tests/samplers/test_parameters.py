"""The convention, and parameters of every layout and type."""

import copy

import pytest
import torch
from torch import nn

import torch_lenkf as tl
from tests.tolerances import assert_mean, assert_variance

FUSED = [tl.SGLD, tl.pSGLD, tl.SGHMC, tl.AdL]


def train(model, optimizer, x, steps=3):
    for _ in range(steps):
        optimizer.zero_grad()
        model(x).square().mean().backward()
        optimizer.step()
    return model.state_dict()


def test_cold_sgld_is_sgd_and_a_normal_prior_is_its_weight_decay():
    model, x = nn.Linear(4, 3), torch.randn(9, 4)
    twin = copy.deepcopy(model)
    prior = tl.priors.Normal(0.5)
    sampler = tl.SGLD(model.parameters(), 0.1, num_data=20, prior=prior, temperature=0)
    optimizer = torch.optim.SGD(twin.parameters(), 0.1, weight_decay=1 / (20 * 0.5**2))
    torch.testing.assert_close(train(model, sampler, x), train(twin, optimizer, x))


def test_each_group_has_its_own_prior_and_temperature():
    first, second = (nn.Parameter(torch.zeros(20_000)) for _ in range(2))
    first.grad, second.grad = torch.zeros(20_000), torch.zeros(20_000)
    own = {"params": [second], "prior": tl.priors.Normal(0.5), "temperature": 3.0}
    sampler = tl.SGHMC([{"params": [first]}, own], 0.2, num_data=5, prior=tl.priors.Normal(1.2))
    for _ in range(200):
        sampler.step()
    assert_variance(first, 1.2**2)
    assert_variance(second, 3.0 * 0.5**2)


@pytest.mark.parametrize("kind", FUSED)
def test_a_chain_does_not_feel_the_others(kind):
    results = []
    for scale in (1.0, 30.0):
        parameter = nn.Parameter(torch.ones(3, 300))
        sampler = kind([parameter], 0.01, num_data=5, chains=3, seed=0)
        for _ in range(4):
            parameter.grad = parameter.detach() * torch.tensor([[1.0], [scale], [1.0]])
            sampler.step()
        results.append(parameter.detach()[::2])
    assert torch.equal(*results)


def test_an_ensembles_chains_are_found_and_checked():
    ensemble = copy.deepcopy(tl.Ensemble(nn.Linear(2, 1), 4)).to(torch.float64)
    assert tl.SGLD(ensemble.parameters(), 0.1, num_data=5).chains == 4
    with pytest.raises(ValueError, match="chains=3"):
        tl.SGLD(ensemble.parameters(), 0.1, num_data=5, chains=3)
    with pytest.raises(ValueError, match="some are not"):
        tl.SGLD([*ensemble.parameters(), nn.Parameter(torch.ones(4))], 0.1, num_data=5)


@pytest.mark.parametrize("kind", FUSED)
def test_channels_last_gives_the_same_chain_and_keeps_its_layout(kind):
    model, x = nn.Conv2d(3, 4, 3), torch.randn(2, 3, 6, 6)
    strided = copy.deepcopy(model).to(memory_format=torch.channels_last)
    results = [
        train(m, kind(m.parameters(), 0.01, num_data=50, seed=0), x) for m in (model, strided)
    ]
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)
    assert strided.weight.is_contiguous(memory_format=torch.channels_last)


@pytest.mark.parametrize("kind", FUSED)
def test_a_view_with_gaps_an_expanded_gradient_a_scalar_and_an_empty_tensor(kind):
    memory = torch.zeros(4, 6)
    parameters = [nn.Parameter(each) for each in (memory[:, ::2], torch.tensor(0.0), torch.ones(0))]
    for parameter in parameters:
        parameter.grad = torch.ones(()).expand(parameter.shape)
    kind(parameters, 0.1, num_data=5).step()
    assert (memory[:, ::2] != 0).all() and (memory[:, 1::2] == 0).all()
    assert parameters[1] != 0


def test_sparse_gradients_give_the_dense_chain():
    dense, rows = nn.Embedding(10, 3), torch.tensor([1, 1, 7])
    sparse = nn.Embedding.from_pretrained(dense.weight.clone(), freeze=False, sparse=True)
    results = [
        train(m, tl.SGHMC(m.parameters(), 0.1, num_data=5, seed=0), rows) for m in (dense, sparse)
    ]
    torch.testing.assert_close(*results)
    assert sparse.weight.grad.is_sparse


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_noise_below_the_rounding_step_adds_up_in_half_precision(dtype):
    parameter = nn.Parameter(torch.full((20_000,), 1.5, dtype=dtype))
    parameter.grad = torch.zeros_like(parameter)
    step = torch.finfo(dtype).eps / 10
    sampler = tl.SGLD([parameter], lr=5 * step**2, num_data=10)
    for _ in range(400):
        sampler.step()
    rounding = torch.finfo(dtype).eps ** 2 / 12
    assert_variance(parameter, 400 * step**2 + rounding)

    parameter.data.fill_(-3.0)
    sampler.step()
    assert_mean(parameter, -3.0, bias=step)


def test_a_step_that_the_scaler_skips_is_no_error():
    parameter = nn.Parameter(torch.ones(3))
    sampler, scaler = tl.SGHMC([parameter], 0.1, num_data=5), torch.amp.GradScaler("cpu")
    for factor, steps in [(torch.inf, 0), (1.0, 1)]:
        sampler.zero_grad()
        scaler.scale(factor * parameter.sum()).backward()
        scaler.step(sampler)
        scaler.update()
        assert sampler.steps == steps


def test_a_huge_finite_gradient_is_not_a_divergence():
    parameter = nn.Parameter(torch.zeros(3))
    parameter.grad = torch.full((3,), 1e30)
    tl.SGLD([parameter], 1e-30, num_data=5).step()
    assert parameter.tolist() == pytest.approx([-1.0] * 3)


def test_the_configurational_temperature_is_the_temperature():
    parameter = nn.Parameter(torch.randn(50, 400) * (0.5 / 3) ** 0.5)
    prior = tl.priors.Normal(1.0)
    sampler = tl.SGLD([parameter], 0.1, num_data=7, prior=prior, temperature=0.5, chains=50)
    (parameter.square().sum(1).mean() / 7).backward()
    assert_mean(sampler.configurational_temperature(), 0.5)


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"weight_decay": 0.1}, "tl.priors.Normal"),
        ({"num_data": 3}, "cannot differ"),
        ({"temperature": -1}, "temperature"),
        ({"params": [nn.Parameter(torch.ones(2, dtype=torch.cfloat))]}, "real"),
    ],
)
def test_a_bad_group_is_refused_and_not_kept(group, message):
    sampler = tl.SGLD([nn.Parameter(torch.ones(2))], 0.1, num_data=5)
    with pytest.raises((TypeError, ValueError), match=message):
        sampler.add_param_group({"params": [nn.Parameter(torch.ones(2))], **group})
    assert len(sampler.param_groups) == 1


def test_psglds_preconditioner_freezes_unless_told_not_to():
    for warmup, frozen in [(3, True), (None, False)]:
        parameter = nn.Parameter(torch.ones(5))
        sampler = tl.pSGLD([parameter], 0.01, num_data=5, warmup=warmup)
        history = []
        for _ in range(5):
            parameter.grad = torch.randn(5)
            sampler.step()
            history.append(sampler.state[parameter]["mean_square"].clone())
        assert not torch.equal(history[1], history[2])
        assert torch.equal(history[2], history[4]) == frozen


def test_a_symbolic_zero_gradient_is_a_gradient_of_zero():
    first, second = nn.Parameter(torch.ones(3)), nn.Parameter(torch.ones(3))
    first.sgn().sum().backward()
    second.grad = torch.zeros(3)
    for parameter in (first, second):
        tl.SGLD([parameter], 0.1, num_data=5, seed=0).step()
    assert torch.equal(first, second)


def test_a_parameter_that_is_thawed_later_must_have_the_chain_axis():
    moving, late = nn.Parameter(torch.ones(4, 2)), nn.Parameter(torch.ones(7), requires_grad=False)
    sampler = tl.SGLD([moving, late], 0.1, num_data=5, chains=4)
    moving.grad = torch.ones(4, 2)
    sampler.step()
    late.requires_grad_().grad = torch.ones(7)
    with pytest.raises(ValueError, match="axis of 4 chains"):
        sampler.step()


@pytest.mark.parametrize("way", ["compiled", "inference mode", "tensor lr"])
def test_other_ways_to_step_give_the_same_chain(way):
    first, second = nn.Parameter(torch.ones(3)), nn.Parameter(torch.ones(3))
    first.grad, second.grad = torch.ones(3), torch.ones(3)
    prior = torch.distributions.Cauchy(0, 1)
    plain, other = (tl.SGLD([p], 0.5, num_data=5, prior=prior, seed=0) for p in (first, second))
    plain.step()
    if way == "tensor lr":
        other.param_groups[0]["lr"] = torch.tensor(0.5)
    with torch.inference_mode(way == "inference mode"):
        (torch.compile(other.step, backend="eager") if way == "compiled" else other.step)()
    torch.testing.assert_close(first, second)
