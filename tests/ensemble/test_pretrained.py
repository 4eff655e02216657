"""Ensembles of pretrained models: frozen weights, caches, checkpointing and sparse tables."""

import copy
from collections import UserDict
from dataclasses import dataclass

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils import checkpoint

import torch_lenkf as tl
from tests.ensemble.models import convolutional, dense, rows, sequences
from tests.ensemble.test_members import pickled


def copies(stack):
    """How many members' numbers lie in the memory behind a stack."""
    return stack.untyped_storage().nbytes() / stack[0].nbytes


def frozen_first(model):
    model[0].requires_grad_(False)
    return model.double()


def assert_gradients_are_the_members(ensemble, inputs):
    members = [ensemble.member(index) for index in range(ensemble.size)]
    outputs = ensemble(inputs)
    outputs.sin().sum().backward()
    for index, member in enumerate(members):
        expected = member(inputs)
        expected.sin().sum().backward()
        assert_close(outputs[index], expected)
        for name, parameter in member.named_parameters():
            if parameter.requires_grad:
                found = ensemble.module.get_parameter(name).grad[index]
                assert_close(found, parameter.grad.to_dense())


@pytest.mark.parametrize(
    ("build", "inputs", "options", "route"),
    [
        (dense, rows, {}, "dense"),
        (convolutional, sequences, {}, "vmap"),
        (convolutional, sequences, {"vectorize": False}, "loop"),
    ],
)
def test_frozen_weights_are_held_once_on_every_route_until_they_thaw(build, inputs, options, route):
    model = frozen_first(build())
    ensemble = tl.Ensemble(model, 3, **options)
    assert_gradients_are_the_members(ensemble, inputs())
    assert ensemble.route == route
    for each in (ensemble, copy.deepcopy(ensemble).float(), pickled(ensemble)):
        assert copies(each.module[0].weight) == 1
        assert each.stacked_state()["0.weight"].shape == (3, *model[0].weight.shape)
    ensemble.zero_grad()
    assert_gradients_are_the_members(ensemble.requires_grad_(True), inputs())


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("position", ["in the backbone", "after a sampled layer"])
def test_a_frozen_batchnorm_keeps_each_members_statistics_and_a_backbone_runs_once(
    position, training
):
    class Watched(nn.Module):
        def forward(self, x):
            self.was_batched = torch._C._functorch.is_batchedtensor(x)
            return x

    frozen = [nn.Linear(3, 3), nn.BatchNorm1d(3), Watched()]
    frozen = nn.Sequential(*frozen).requires_grad_(False)
    sampled = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3))
    layers = [frozen, sampled] if position == "in the backbone" else [sampled, frozen]
    ensemble = tl.Ensemble(nn.Sequential(*layers).double().train(training), 3)
    for _ in range(2):
        members, x = [ensemble.member(index) for index in range(3)], rows()
        assert_close(ensemble(x), torch.stack([member(x) for member in members]))
        assert_close(ensemble.member(2).state_dict(), members[2].state_dict())
        assert ensemble.route == "vmap"
        (watched,) = (each for each in ensemble.modules() if isinstance(each, Watched))
        assert watched.was_batched == (position != "in the backbone")


def test_a_sampler_made_after_a_thaw_moves_the_chains_apart_and_spares_the_original():
    model = frozen_first(dense())
    before, ensemble = model[0].weight.clone(), tl.Ensemble(model, 3).requires_grad_(True)
    sampler = tl.SGLD(ensemble.parameters(), lr=0.1, num_data=6)
    ensemble(rows()).mean().backward()
    sampler.step()
    assert len(ensemble.module[0].weight.unique(dim=0)) == 3
    assert torch.equal(model[0].weight, before)


def test_a_function_that_builds_one_backbone_shares_it_and_one_that_draws_it_does_not():
    backbone = nn.Linear(3, 300).requires_grad_(False)
    shared = tl.Ensemble(lambda: nn.Sequential(copy.deepcopy(backbone), nn.Linear(300, 1)), 3)
    assert copies(shared.module[0].weight) == 1
    assert len(tl.Ensemble(lambda: frozen_first(dense()), 3).module[0].weight.unique(dim=0)) == 3


def test_states_load_whether_frozen_weights_were_saved_once_or_for_each_member():
    def build(separate):
        return tl.Ensemble(
            (lambda: frozen_first(dense())) if separate else frozen_first(dense()), 3
        )

    x, once, separate = rows(), build(False), build(True)
    repeated = {f"module.{name}": each.contiguous() for name, each in once.stacked_state().items()}
    cases = [(repeated, once, False, 1), (separate.state_dict(), separate, False, 3)]
    for state, source, is_separate, length in [*cases, (once.state_dict(), once, True, 3)]:
        wrapper = nn.Sequential(build(is_separate))
        wrapper.load_state_dict({f"0.{name}": value for name, value in state.items()})
        assert_close(wrapper(x), source(x))
        assert copies(wrapper[0].module[0].weight) == length
    with pytest.raises(RuntimeError, match="size mismatch"):
        once.load_state_dict(tl.Ensemble(frozen_first(dense()), 1).state_dict())


def test_pretrained_members_all_start_at_the_models_weights():
    model, x = dense().double(), rows()
    assert_close(tl.Ensemble(model, 3, pretrained=True)(x), model(x).expand(3, -1, -1))
    assert tl.Ensemble(model, 3, pretrained=True, spread=0.1)(x).std(0).min() > 0


class Checkpointed(nn.Module):
    def __init__(self, reentrant):
        super().__init__()
        self.first, self.inner = nn.Linear(3, 3), dense()
        self.scale, self.reentrant = nn.Parameter(torch.randn(3)), reentrant
        self.inner[0].requires_grad_(False)

    def block(self, x):
        return checkpoint.checkpoint(self.inner, x * self.scale, use_reentrant=self.reentrant) ** 2

    def forward(self, x):
        return checkpoint.checkpoint(self.block, self.first(x), use_reentrant=self.reentrant)


@pytest.mark.filterwarnings("ignore:None of the inputs")
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointed_blocks_rerun_with_their_own_members_weights(reentrant):
    before = dict(vars(checkpoint))
    assert_gradients_are_the_members(tl.Ensemble(Checkpointed(reentrant).double(), 3), rows())
    assert all(vars(checkpoint)[name] is value for name, value in before.items())


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("vectorize", [True, False])
@pytest.mark.parametrize("kind", [nn.Embedding, nn.EmbeddingBag])
def test_sparse_tables_get_their_gradient(kind, vectorize):
    ensemble = tl.Ensemble(kind(7, 3, sparse=True), 2, vectorize=vectorize)
    assert_gradients_are_the_members(ensemble, torch.tensor([[1, 2], [2, 5]]))
    assert ensemble.member(0).sparse


class Layer:
    def __init__(self, keys):
        self.keys, self.dtype = keys, keys.dtype


class KeyCache:
    def __init__(self):
        self.layers = []


@dataclass
class Result:
    logits: torch.Tensor
    cache: KeyCache


class Decoder(nn.Linear):
    def forward(self, batch, cache):
        cache.layers.append(Layer(super().forward(batch["x"])))
        return Result(sum(layer.keys for layer in cache.layers), cache)


@pytest.mark.parametrize("vectorize", [True, False])
def test_a_cache_comes_back_stacked_and_can_be_passed_in_again(vectorize):
    ensemble, x = tl.Ensemble(Decoder(3, 2), 3, vectorize=vectorize), torch.randn(3, 4, 3)
    first = ensemble(UserDict(x=x[0]), KeyCache())
    second = ensemble(UserDict(x=x), first.cache, per_member=True)
    member = ensemble.member(2)
    assert_close(
        second.logits[2], member({"x": x[2]}, member({"x": x[0]}, KeyCache()).cache).logits
    )
    assert [layer.keys.shape for layer in second.cache.layers] == [(3, 4, 2)] * 2
