import copy
import io
from pathlib import Path

import lightning as L
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_lenkf as tl
from tests.auto.problems import squared_error
from tests.tolerances import assert_mean, assert_variance

ROWS = 60


def network():
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).double()


def rows():
    return torch.randn(ROWS, 3).double(), torch.randn(ROWS, 1).double()


def gradient(model, loss):
    return torch.cat([each.flatten() for each in torch.autograd.grad(loss, model.parameters())])


def disturb(model):
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.3 * torch.randn_like(parameter)


@given(
    chains=st.sampled_from([None, 3]), size=st.sampled_from([1, 12, 60]), chunk=st.integers(7, 70)
)
def test_the_gradient_is_exact_at_the_anchor_and_unbiased_elsewhere(chains, size, chunk):
    model, data = tl.Ensemble(network, chains) if chains else network(), rows()
    controlled = tl.ControlVariates(model, squared_error, data, chunk_size=chunk)
    batches = list(zip(data[0].split(size), data[1].split(size), strict=True))
    exact = gradient(model, squared_error(model, data))
    torch.testing.assert_close(gradient(model, controlled(batches[0])), exact)
    disturb(model)
    mean = gradient(model, sum(controlled(batch) for batch in batches) / len(batches))
    torch.testing.assert_close(mean, gradient(model, squared_error(model, data)))
    assert controlled(batches[0]) == squared_error(model, batches[0])


def test_the_anchor_moves_on_schedule():
    model, data = network(), rows()
    controlled = tl.ControlVariates(model, squared_error, data, start=2, refresh_every=3)
    exact = []
    for _ in range(9):
        disturb(model)
        with torch.no_grad():
            controlled(data)
        found = gradient(model, controlled((data[0][:5], data[1][:5])))
        exact.append(torch.allclose(found, gradient(model, squared_error(model, data))))
    assert [call for call in range(9) if exact[call]] == [2, 5, 8]


SAMPLERS = {
    "SGLD": (tl.SGLD, 0.03),
    "pSGLD": (tl.pSGLD, 0.002),
    "SGHMC": (tl.SGHMC, 0.03),
    "SGNHT": (tl.SGNHT, 0.03),
    "AdL": (tl.AdL, 0.03),
    "LEnKF": (tl.LEnKF, 0.03),
    "LinearLEnKF": (tl.LinearLEnKF, 0.03),
    "GaussNewtonLEnKF": (tl.GaussNewtonLEnKF, 0.03),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler_sees_the_full_gradient_from_batches_of_two(name):
    """For a mean, the control variate removes all noise: the run equals a full-batch one."""
    kind, lr = SAMPLERS[name]
    data = torch.ones(ROWS, 1).double(), 2 + torch.randn(ROWS, 1).double()
    ends = []
    for controlled in (True, False):
        model = tl.Ensemble(nn.Linear(1, 1, bias=False).double(), 3, seed=0)
        nn.init.zeros_(next(model.parameters()))
        sampler = kind(model.parameters(), lr, num_data=ROWS, seed=1)
        control = tl.ControlVariates(model, squared_error, data)
        for x, y in zip(data[0].split(2), data[1].split(2), strict=True):
            y = y if controlled else torch.full_like(y, data[1].mean())
            sampler.zero_grad()
            own = hasattr(sampler, "loss")
            loss = sampler.loss(model(x), y) if own else squared_error(model, (x, y))
            (loss + control.correction((x, y)) if controlled else loss).backward()
            sampler.step()
        ends.append(next(model.parameters()).detach())
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize(("kind", "refresh_every"), [(tl.SGLD, None), (tl.LinearLEnKF, 40)])
def test_small_batches_give_the_exact_posterior(kind, refresh_every):
    x = torch.randn(400, 1)
    y = 0.2 * x + torch.randn(400, 1)
    model = tl.Ensemble(nn.Linear(1, 1, bias=False), 1500, spread=0.01)
    nn.init.constant_(next(model.parameters()), 0.2)
    sampler = kind(model.parameters(), 0.04, num_data=400, prior=tl.priors.Normal(0.2))
    control = tl.ControlVariates(model, squared_error, (x, y), refresh_every=refresh_every)
    for index in torch.randint(400, (150, 10)):
        sampler.zero_grad()
        batch = x[index], y[index]
        if kind is tl.SGLD:
            control(batch).backward()
        else:
            (sampler.loss(model(batch[0]), batch[1]) + control.correction(batch)).backward()
        sampler.step()
    # The chains share their batches, so plain noise would move their mean by 0.9 sd.
    draws, precision = next(model.parameters()).flatten(), x.square().sum() + 25
    assert_mean(draws, (x * y).sum() / precision, bias=0.005)
    assert_variance(draws, 1 / precision, relative_bias=0.03)


def test_running_statistics_see_only_the_real_pass():
    model, data = nn.Sequential(nn.BatchNorm1d(3).double(), network()), rows()
    plain = copy.deepcopy(model)
    tl.ControlVariates(model, squared_error, data)(data)
    squared_error(plain, data)
    torch.testing.assert_close(model.state_dict(), plain.state_dict())


def test_saved_state_resumes():
    model, data = network(), rows()
    first, second = (tl.ControlVariates(model, squared_error, data) for _ in range(2))
    first(data)
    file = io.BytesIO()
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    disturb(model)
    batch = data[0][:3], data[1][:3]
    assert torch.equal(gradient(model, first(batch)), gradient(model, second(batch)))
    with pytest.raises(ValueError, match="another model"):
        tl.ControlVariates(nn.Linear(3, 1), squared_error, data).load_state_dict(first.state_dict())


def test_state_of_version_1_opens():
    model, data = nn.Linear(1, 1, bias=False), (torch.ones(2, 1), torch.tensor([[1.0], [3.0]]))
    controlled = tl.ControlVariates(model, squared_error, data)
    path = Path(__file__).parents[1] / "fixtures" / "control_variates_v1.pt"
    controlled.load_state_dict(torch.load(path, weights_only=True))
    found = gradient(model, controlled((data[0][:1], data[1][:1])))
    torch.testing.assert_close(found, model.weight.detach()[0] - 2)
    assert controlled.calls == 8


def test_nan_in_the_data_keeps_the_anchor():
    model, data = network(), rows()
    controlled = tl.ControlVariates(model, squared_error, data)
    controlled.refresh()
    before = controlled.state_dict()
    data[1][0] = torch.nan
    with pytest.raises(tl.DivergenceError, match="NaN in the data"):
        controlled.refresh()
    torch.testing.assert_close(controlled.state_dict(), before)


class Mean(L.LightningModule):
    def __init__(self, data, model):
        super().__init__()
        self.model = model
        self.controlled = tl.ControlVariates(model, squared_error, data, start=0, refresh_every=7)

    def training_step(self, batch, _):
        return self.controlled(batch)

    def configure_optimizers(self):
        return tl.SGLD(self.parameters(), 0.5, num_data=ROWS, temperature=0.0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("chains", ["one", "Ensemble", "EnsembleChains"])
def test_in_lightning_batches_of_two_lead_to_the_mode(chains):
    data = torch.ones(ROWS, 1), torch.randn(ROWS, 1)
    model = nn.Linear(1, 1, bias=False)
    module = Mean(data, tl.Ensemble(model, 3) if chains == "Ensemble" else model)
    collector = tl.callbacks.PosteriorCollector(burn_in=25)
    callbacks = [tl.callbacks.EnsembleChains(3)] if chains == "EnsembleChains" else []
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = L.Trainer(max_epochs=1, accelerator="cpu", callbacks=[*callbacks, collector], **quiet)
    trainer.fit(module, DataLoader(TensorDataset(*data), batch_size=2))
    draws = collector.posterior[collector.posterior.names[0]]
    assert len(draws) == (1 if chains == "one" else 3)
    torch.testing.assert_close(draws, data[1].mean().expand_as(draws))
