import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torch_lenkf as tl

ACTIVATIONS = [nn.ReLU, nn.Tanh, nn.Identity, lambda: nn.LeakyReLU(0.2)]
LAYERS = st.tuples(st.integers(1, 6), st.booleans(), st.sampled_from(ACTIVATIONS))


def pair(layers, features=4):
    modules = []
    for width, bias, activation in layers:
        modules += [nn.Linear(features, width, bias=bias), activation()]
        features = width
    model = nn.Sequential(*modules)
    return [tl.Ensemble(model, 3, seed=0, fused=fused) for fused in (True, False)]


@given(st.lists(LAYERS, min_size=1, max_size=4), st.sampled_from([(), (1,), (37,), (2, 5)]))
def test_outputs_and_gradients_are_those_of_the_dense_route(layers, rows):
    torch.manual_seed(0)
    x, results = torch.randn(*rows, 4, requires_grad=True), []
    ensembles = pair(layers)
    for ensemble in ensembles:
        outputs = ensemble(x)
        results.append(
            [outputs, *torch.autograd.grad(outputs.sin().sum(), [x, *ensemble.parameters()])]
        )
    assert [ensemble.route for ensemble in ensembles] == ["fused", "dense"]
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)


def test_second_derivatives_and_batched_gradients():
    x, results = torch.randn(6, 4), []
    for ensemble in pair([(3, True, nn.Tanh), (1, True, nn.Tanh)]):
        outputs, weight = ensemble(x).flatten(), ensemble.module[0].weight
        rows = torch.autograd.grad(outputs, weight, torch.eye(18), True, is_grads_batched=True)
        (first,) = torch.autograd.grad(outputs.sum(), weight, create_graph=True)
        results.append([*rows, *torch.autograd.grad(first.square().sum(), weight)])
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_nan_is_not_hidden(activation):
    ensemble, _ = pair([(3, True, activation), (1, True, nn.Identity)])
    assert ensemble(torch.full((2, 4), torch.nan)).isnan().all()


@pytest.mark.parametrize(
    ("layers", "dtype"),
    [
        ([(3, True, nn.GELU)], torch.float32),
        ([(3, True, nn.ReLU)], torch.float64),
        ([(40, True, nn.ReLU)] * 2, torch.float32),
    ],
)
def test_other_networks_take_the_dense_route(layers, dtype):
    ensemble = pair(layers)[0].to(dtype)
    ensemble(torch.randn(2, 4, dtype=dtype))
    assert ensemble.route == "dense"
