"""Each mistake gets an error that names its cause."""

import pytest
import torch
from torch import nn

import torch_lenkf as tl
from tests.lenkf.problems import OPTIMIZERS

every_optimizer = pytest.mark.parametrize("optimizer", OPTIMIZERS)


def build(optimizer, chains=None, outputs=1, **options):
    model = nn.Linear(2, outputs) if chains is None else tl.Ensemble(nn.Linear(2, outputs), chains)
    return optimizer(model.parameters(), 0.01, num_data=50, **options), model(torch.randn(4, 2))


@every_optimizer
@pytest.mark.parametrize("chains", [None, 4])
@pytest.mark.parametrize("shape", [(4,), (1, 1), (4, 4), (1, 4, 1), ()])
def test_shapes_that_would_broadcast(optimizer, chains, shape):
    sampler, outputs = build(optimizer, chains)
    with pytest.raises(ValueError, match="Nothing is broadcast"):
        sampler.loss(outputs, torch.zeros(shape))


@every_optimizer
@pytest.mark.parametrize(
    ("likelihood", "target", "message"),
    [
        (None, torch.nan, "NaN or infinity"),
        (None, torch.inf, "NaN or infinity"),
        (tl.likelihoods.Bernoulli(), -1.0, "0 or 1"),
        (tl.likelihoods.Poisson(), 0.5, "counts"),
        (tl.likelihoods.Poisson(), -2.0, "counts"),
    ],
)
def test_targets_outside_the_support(optimizer, likelihood, target, message):
    sampler, outputs = build(optimizer, 3, likelihood=likelihood)
    with pytest.raises(ValueError, match=message):
        sampler.loss(outputs, torch.full((4, 1), target))


@every_optimizer
def test_a_class_that_the_outputs_lack(optimizer):
    sampler, outputs = build(optimizer, 2, outputs=3, likelihood=tl.likelihoods.Categorical())
    with pytest.raises(ValueError, match="class"):
        sampler.loss(outputs, torch.tensor([0, 1, 2, 3]))


@every_optimizer
@pytest.mark.parametrize("before", ["nothing", "another loss", "no backward", "zero_grad", "step"])
def test_a_step_with_no_loss_before_it(optimizer, before):
    sampler, outputs = build(optimizer)
    if before == "another loss":
        outputs.sum().backward()
    elif before != "nothing":
        loss = sampler.loss(outputs, torch.zeros(4, 1))
        if before != "no backward":
            loss.backward()
            getattr(sampler, before)()
    with pytest.raises(RuntimeError, match=r"sampler\.loss\(outputs, targets\)\.backward"):
        sampler.step()


def test_outputs_that_do_not_fit():
    sampler, outputs = build(tl.LEnKF, 3, outputs=2, noise_var=[1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match="3 chains, batch"):
        sampler.loss(outputs.mean(0), torch.zeros(4, 2))
    with pytest.raises(ValueError, match="batch is empty"):
        sampler.loss(outputs[:, :0], torch.zeros(0, 2))
    with pytest.raises(TypeError, match="targets must be a tensor"):
        sampler.loss(outputs, [0.0] * 4)
    with pytest.raises(ValueError, match="one for each output"):
        sampler.loss(outputs, torch.zeros(4, 2))


def test_outputs_of_another_model():
    sampler, _ = build(tl.GaussNewtonLEnKF)
    with pytest.raises(ValueError, match="do not depend"):
        sampler.loss(nn.Linear(2, 1)(torch.randn(4, 2)), torch.zeros(4, 1))


def test_the_linear_optimizer_refuses_a_network():
    model = tl.Ensemble(nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1)), 3)
    sampler = tl.LinearLEnKF(model.parameters(), 0.01, num_data=50)
    before = nn.utils.parameters_to_vector(model.parameters())
    sampler.loss(model(torch.randn(4, 2)), torch.zeros(4, 1)).backward()
    with pytest.raises(ValueError, match="GaussNewtonLEnKF takes"):
        sampler.step()
    assert torch.equal(nn.utils.parameters_to_vector(model.parameters()), before)


@pytest.mark.parametrize(
    "options",
    [
        {"split": 1.0},
        {"split": 0},
        {"iterations": 0},
        {"decay": -1},
        {"noise_var": 0},
        {"noise_var": [1.0, torch.nan]},
        {"noise_var": "1"},
        {"imputations": 0},
        {"likelihood": "poisson"},
        {"likelihood": tl.likelihoods.Gaussian(1.0)},
    ],
    ids=str,
)
def test_invalid_options(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        build(tl.LEnKF, **options)


def test_groups_share_their_stage():
    sampler, _ = build(tl.LEnKF)
    with pytest.raises(ValueError, match="cannot differ between groups"):
        sampler.add_param_group({"params": [nn.Parameter(torch.zeros(1))], "split": 0.5})
