"""Predictions are each draw's own, cost what the sampled weights cost, and harm nothing."""

import copy
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torch_lenkf as tl
from tests.posterior.test_frozen import walk

Categorical = tl.likelihoods.Categorical


class Headed(nn.Module):
    """A frozen body and a sampled head, which `join` puts together."""

    def __init__(self, join):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.ReLU(inplace=True))
        self.attention = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
        self.requires_grad_(False).eval()
        self.head, self.join = nn.Linear(4, 4), join

    def forward(self, x):
        return self.join(self, self.attention(self.body(x)[None])[0])


def adds_in_place(model, h):
    h += model.head(h)
    return h.relu_()


def overwrites_what_was_read(model, h):
    y = model.head(h)
    return y + h.mul_(2)


def fills_slices(model, h):
    result = torch.empty(len(h), 8)
    result[:, :4], result[:, 4:] = h, model.head(h)
    return result.T.contiguous().T[:, 2:6]


def under_autocast(model, h):
    with torch.autocast("cpu", torch.bfloat16):
        return model.head(h).float() @ torch.eye(4)


def foreign_kernel(model, h):
    result = torch.empty(len(h), 4)
    result.numpy()[:] = h.numpy() @ model.head.weight.detach().numpy()
    return result


# name: (join, whether the body may have to run again)
JOINS = {
    "head": (lambda model, h: model.head(h), False),
    "functional": (lambda model, h: h @ model.head.weight.data.T[:, :2], False),
    "adapter": (lambda model, h: model.attention((h + model.head(h))[None])[0], False),
    "adds in place": (adds_in_place, False),
    "overwrites what was read": (overwrites_what_was_read, False),
    "fills slices": (fills_slices, False),
    "autocast": (under_autocast, False),
    "head unused": (lambda model, h: h, False),
    "returns a weight": (lambda model, h: model.head.bias.expand(len(h), 4), False),
    "checks for NaN": (lambda model, h: h if model.head(h).isnan().any() else model.head(h), False),
    "branches": (lambda model, h: h if model.head.bias[0] > 0 else model.head(h), True),
    "takes a number": (lambda model, h: h * model.head.bias[0].item(), True),
    "takes a list": (lambda model, h: h * model.head.bias.tolist()[0], True),
    "masks": (lambda model, h: h * len(model.head.weight[model.head.weight > 0]), True),
    "foreign kernel": (foreign_kernel, True),
}


@pytest.mark.parametrize("case", JOINS)
def test_a_frozen_body_runs_once_and_each_draw_gets_its_own_output(case):
    join, may_rerun = JOINS[case]
    model, x, calls = Headed(join), torch.randn(6, 4), []
    posterior, reference = tl.Posterior(model), copy.deepcopy(model)
    states = walk(posterior, 12)
    model.body.register_forward_hook(lambda *_: calls.append(1))
    predicted = posterior.predict(x)
    assert may_rerun or len(calls) == 1
    with torch.no_grad():
        for draw, state in enumerate(states):
            reference.load_state_dict(state)
            assert_close(predicted[0, draw], reference(x), atol=1e-4, rtol=1e-4)


def test_the_body_runs_once_a_batch_for_all_chains_in_every_method():
    model, x, calls = Headed(JOINS["head"][0]), torch.randn(6, 4), []
    model.body.register_forward_hook(lambda *_: calls.append(1))
    posterior = tl.Posterior(tl.Ensemble(model, 3))
    walk(posterior, 4)
    with torch.inference_mode():
        posterior.predict(x, batch_size=3)
    posterior.predictive(x, Categorical())
    posterior.score((x, torch.zeros(6).long()), Categorical())
    assert len(calls) == 4


@pytest.mark.parametrize(
    "noise", [lambda h: F.dropout(h + 1, training=True), lambda h: h + random.random()]
)
def test_noise_in_the_frozen_part_is_new_at_each_draw(noise):
    posterior = tl.Posterior(Headed(lambda model, h: noise(h)))
    walk(posterior, 4)
    assert len(posterior.predict(torch.randn(20, 4))[0].unique(dim=0)) == 4


@pytest.mark.filterwarnings("ignore:.*nested tensors")
@pytest.mark.parametrize("sampled", ["head", "everything", "encoder"])
def test_torchs_encoder_gives_what_it_gives_in_evaluation_mode_also_where_it_pads(sampled):
    encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 1)
    model = nn.Sequential(encoder.requires_grad_(sampled != "head"), nn.Linear(4, 2))
    model[1].requires_grad_(sampled != "encoder")
    posterior, x = tl.Posterior(model), torch.randn(2, 3, 4)

    def forward(model, x):
        return model[1](model[0](x, src_key_padding_mask=torch.arange(6).view(2, 3) == 2))

    states = walk(posterior, 2)
    for state, found in zip(states, posterior.predict(x, forward=forward)[0], strict=True):
        model.load_state_dict(state)
        with torch.no_grad():
            assert_close(found, forward(model.eval(), x))


def test_many_draws_of_a_head_on_a_small_backbone():
    model, x = (
        nn.Sequential(nn.Linear(4, 3).requires_grad_(False), nn.Linear(3, 1)),
        torch.randn(5, 4),
    )
    weights = torch.randn(2, 300, 1, 3)
    found = tl.Posterior.from_draws({"1.weight": weights}, model).predict(x)
    assert_close(found, model[0](x) @ weights.mT + model[1].bias)


class Meeting(nn.Module):
    """Lets a pass go on only when another thread is in the middle of one too."""

    def __init__(self):
        super().__init__()
        self.barrier = threading.Barrier(2, timeout=60)

    def forward(self, x):
        if self.barrier is not None:
            self.barrier.wait()
        return x


def test_threads_predict_at_the_same_time_and_never_touch_the_model():
    model = nn.Sequential(nn.Conv1d(1, 2, 3), Meeting(), nn.BatchNorm1d(2), nn.Dropout())
    posterior, x, seen = tl.Posterior(model), torch.randn(2, 5, 1, 8), []
    last = walk(posterior, 5)[-1]

    def look(model=model):
        seen.append(model.training and torch.equal(model[0].weight, last["0.weight"]))

    with ThreadPoolExecutor(2) as pool:
        answers = list(pool.map(posterior.predict, x))
        model[1].barrier = None
        model.register_forward_hook(lambda *_: pool.submit(look).result())
        assert_close(answers, [posterior.predict(each) for each in x])
    assert len(seen) == 10 and all(seen)


class Holder:
    def __init__(self, layer):
        self.layer = layer


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("way", ["object", "view", "global model", "script"])
def test_weights_reached_by_other_ways_are_the_draws_too(way):
    model, x = nn.Linear(4, 2), torch.randn(3, 4)
    holder, view = Holder(model), model.weight.detach().T
    forward = {
        "object": lambda _, x: holder.layer(x),
        "view": lambda model, x: x @ view + model.bias,
        "global model": lambda _, x, model=model: model(x),
    }.get(way)
    posterior = tl.Posterior(torch.jit.script(model) if way == "script" else model)
    last = walk(posterior, 9)[-1]
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(lambda _: posterior.predict(x, forward=forward), range(4)):
            assert_close(found, x @ posterior["weight"].mT + posterior["bias"][:, :, None])
    assert_close(model.state_dict(), last, rtol=0, atol=0)


def test_neither_inputs_nor_tables_that_a_pass_writes_to_are_changed():
    table = nn.Embedding(5, 4, max_norm=0.1).requires_grad_(False)
    posterior, x = tl.Posterior(nn.Sequential(table, nn.Linear(4, 1))), -torch.ones(3, 4)
    last = walk(posterior, 2)[-1]
    posterior.predict(torch.arange(5))
    posterior.predict(x, forward=lambda model, x: model[1](x.relu_()))
    assert torch.equal(table.weight, last["0.weight"]) and (x == -1).all()


def normalised():
    frozen = nn.BatchNorm1d(3).requires_grad_(False)
    return nn.Sequential(frozen, nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1))


def run_with_statistics(posterior, x, draws=5):
    for _ in range(draws):
        posterior.model(x)
        walk(posterior, 1)


def test_names_keep_the_statistics_of_a_frozen_backbone(tmp_path):
    model, x = normalised(), 3 + torch.randn(20, 3)
    model[:4].requires_grad_(False)
    pretrained, posterior = copy.deepcopy(model), tl.Posterior(model, tmp_path, names="4")
    run_with_statistics(posterior, x)
    served = tl.Posterior.load(tmp_path, pretrained).predict(x)
    assert_close(served[0, -1], model.eval()(x))
    assert_close(served, posterior.predict(x))


@pytest.mark.parametrize("place", ["memory", "folder", "ensemble", "wrapped ensemble"])
def test_updated_statistics_are_those_of_each_draws_weights(tmp_path, place):
    model, x = normalised(), 3 + torch.randn(21, 3)
    model[0].eval()
    source = model if "ensemble" not in place else tl.Ensemble(model, 2)
    prefix, source = ("0.", nn.Sequential(source)) if "wrapped" in place else ("", source)
    posterior = tl.Posterior(source, tmp_path if place == "folder" else None)
    run_with_statistics(posterior, x)
    posterior.update_batchnorm(iter(x.split([12, 8, 1])))
    posterior = tl.Posterior.load(tmp_path) if place == "folder" else posterior

    weight, bias = posterior[prefix + "1.weight"], posterior[prefix + "1.bias"]
    hidden = model[0](x[:20]) @ weight.mT + bias[:, :, None]
    variance = 0.6 * hidden[:, :, :12].var(2) + 0.4 * hidden[:, :, 12:].var(2)
    assert_close(posterior[prefix + "2.running_mean"], hidden.mean(2))
    assert_close(posterior[prefix + "2.running_var"], variance)
    assert not posterior[prefix + "0.running_mean"].any()
