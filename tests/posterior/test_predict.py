import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_lenkf as tl
from tests.posterior.runs import random_walk


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(4, 3, batch_first=True)

    def forward(self, x):
        return self.lstm(x[:, None].expand(-1, 2, -1))[0][:, -1]


class Aliased(nn.Module):
    """Reaches its weight through a closure, which a copy of the module would not follow."""

    def __init__(self):
        super().__init__()
        layer = self.layer = nn.Linear(4, 2)
        self.apply_layer = lambda x: layer(x)

    def forward(self, x):
        return self.apply_layer(x)


def tied():
    model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    model[2].weight = model[0].weight
    return model


MODELS = {
    "dense": lambda: nn.Sequential(nn.Linear(4, 5), nn.ReLU(), nn.Linear(5, 2)),
    "norm": lambda: nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Dropout(0.5)),
    "conv": lambda: nn.Sequential(nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 2, 3), nn.Flatten()),
    "lstm": Recurrent,
    "tied": tied,
    "aliased": Aliased,
}


@pytest.mark.parametrize("draws", [3, 12])
@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_predictions_are_those_of_each_draw_and_leave_the_model_alone(build, draws):
    model, x = build(), torch.randn(6, 4)
    posterior, states = random_walk(model, draws)
    pending_loss = model(x).sum()
    before, parameters = copy.deepcopy(model.state_dict()), list(model.parameters())

    predicted = posterior.predict(x)

    assert all(module.training for module in model.modules())
    assert all(old is new for old, new in zip(parameters, model.parameters(), strict=True))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    pending_loss.backward()
    reference = build().eval()
    for draw, state in enumerate(states):
        reference.load_state_dict(state)
        torch.testing.assert_close(predicted[0, draw], reference(x))


def test_each_draw_predicts_with_its_own_buffers():
    model = nn.BatchNorm1d(1, eps=1e-12)
    posterior = tl.Posterior(model)
    for mean in range(10):
        model.running_mean.fill_(mean)
        posterior.collect()
    torch.testing.assert_close(posterior.predict(torch.zeros(1, 1)).flatten(), -torch.arange(10.0))


@pytest.mark.parametrize("draws", [2, 300])
def test_an_ensembles_draws_predict_with_it_or_with_the_plain_model(tmp_path, draws):
    ensemble, x = tl.Ensemble(nn.Linear(4, 2), size=3), torch.randn(6, 4)
    posterior, _ = random_walk(ensemble, draws)
    posterior.save(tmp_path)
    expected = x @ posterior["weight"].mT + posterior["bias"][:, :, None]
    torch.testing.assert_close(posterior.predict(x), expected)
    torch.testing.assert_close(tl.Posterior.load(tmp_path, nn.Linear(4, 2)).predict(x), expected)


@pytest.mark.parametrize("draws", [2, 12])
def test_a_model_with_its_own_chain_axis(draws):
    class Stacked(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.randn(3, 4))
            self.register_buffer("scale", torch.tensor(2.0))

        def forward(self, x):
            return self.scale * self.weight @ x.T

    posterior, _ = random_walk(Stacked(), draws, chains=3)
    x = torch.randn(5, 4)
    torch.testing.assert_close(posterior.predict(x), 2 * posterior["weight"] @ x.T)


def test_an_ensemble_inside_a_wrapper():
    wrapper = nn.Sequential(tl.Ensemble(nn.Linear(4, 2), size=3), nn.Tanh())
    posterior, _ = random_walk(wrapper, 12)
    x = torch.randn(5, 4)
    expected = (x @ posterior["0.weight"].mT + posterior["0.bias"][:, :, None]).tanh()
    torch.testing.assert_close(posterior.predict(x), expected)


def test_tensors_datasets_and_loaders_agree():
    posterior, _ = random_walk(nn.Linear(4, 2), 9)
    x = torch.randn(11, 4)
    dataset = TensorDataset(x, torch.zeros(11))
    whole = posterior.predict(x)
    for inputs in (dataset, DataLoader(dataset, batch_size=4), (x,)):
        torch.testing.assert_close(posterior.predict(inputs), whole)
    torch.testing.assert_close(posterior.predict(x, batch_size=3), whole)


def test_forward_picks_an_output_and_an_error_in_it_restores_the_model():
    model = nn.GRU(4, 3)
    posterior, states = random_walk(model, 3)
    x = torch.randn(5, 4)
    with pytest.raises(TypeError, match="returned a tuple"):
        posterior.predict(x)
    torch.testing.assert_close(model.state_dict(), states[-1], rtol=0, atol=0)
    predicted = posterior.predict(x, forward=lambda model, x: model(x)[0])
    torch.testing.assert_close(predicted[0, -1], model(x)[0])


def test_autocast_does_not_reuse_the_first_draws_weights():
    posterior, _ = random_walk(nn.Linear(4, 2), 3)
    x = torch.randn(5, 4)
    with torch.autocast("cpu", torch.bfloat16):
        rounded = posterior.predict(x)
    torch.testing.assert_close(rounded.float(), posterior.predict(x), rtol=0.02, atol=0.02)


def test_predicting_leaves_the_global_generator_alone():
    posterior, _ = random_walk(tl.Ensemble(nn.Linear(4, 1), size=2), 12)
    dataset = TensorDataset(torch.randn(5, 4), torch.ones(5))
    state = torch.get_rng_state()
    posterior.predictive(dataset, tl.likelihoods.Poisson())
    assert torch.equal(torch.get_rng_state(), state)


def test_an_array_is_refused_with_the_fix():
    posterior, _ = random_walk(nn.Linear(4, 2), 2)
    with pytest.raises(TypeError, match=r"torch\.as_tensor"):
        posterior.predict(torch.ones(3, 4).numpy())
