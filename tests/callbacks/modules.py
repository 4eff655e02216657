"""Modules, data and trainers that the Lightning tests share."""

import copy
from functools import partial

import lightning as L
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import torch_lenkf as tl
from torch_lenkf.callbacks import EnsembleChains, PosteriorCollector

ROWS, NOISE_VAR, PRIOR_STD, TEMPERATURE = 48, 2.0, 0.5, 0.5
PRECISION = ROWS / NOISE_VAR + 1 / PRIOR_STD**2
TARGET = {"num_data": ROWS, "prior": tl.priors.Normal(PRIOR_STD), "temperature": TEMPERATURE}


def make_trainer(*callbacks, **options):
    quiet = {
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    return L.Trainer(callbacks=list(callbacks), **quiet | options)


def sghmc(parameters, **options):
    """Mixes in about eight steps on `Means`, with a bias of the variance under 1%."""
    return tl.SGHMC(parameters, **{"lr": 0.3, "momentum": 0.5} | TARGET | options)


def sgld(parameters, **options):
    return tl.SGLD(parameters, **{"lr": 0.06} | TARGET | options)


class Means(L.LightningModule):
    """The means of many independent Gaussians: each coordinate is one conjugate model."""

    def __init__(self, size=4, sampler=sghmc, scatter=0.02, **options):
        super().__init__()
        self.mean = nn.Parameter(torch.zeros(size))
        self.make_sampler = partial(sampler, **options)
        noise = torch.randn(ROWS, size, generator=torch.Generator().manual_seed(1))
        self.rows = 1 + scatter * noise

    def forward(self, rows):
        return (rows - self.mean).square().sum(-1).mean() / (2 * NOISE_VAR)

    def training_step(self, batch, batch_idx):
        return self(batch[0])

    def configure_optimizers(self):
        return self.make_sampler(self.parameters())

    def loader(self, batch_size=8, shuffle=True):
        return DataLoader(TensorDataset(self.rows), batch_size, shuffle=shuffle)

    def standardised(self, draws):
        """Draws in the units of the exact posterior, in which they are standard normal."""
        exact_mean = self.rows.sum(0) / NOISE_VAR / PRECISION
        return (draws - exact_mean) * (PRECISION / TEMPERATURE) ** 0.5


def assert_exact(standardised):
    """Within 5%. With 8,000 coordinates and 10 draws the standard error is under 0.7%."""
    assert standardised.numel() >= 80_000
    print(f"mean {standardised.mean():.4f}, variance {standardised.square().mean():.4f}")
    assert abs(standardised.mean()) < 0.05
    assert abs(standardised.square().mean() - 1) < 0.05


class Regressor(L.LightningModule):
    """A module as a Lightning tutorial would write it."""

    def __init__(self, net=None, sampler=sghmc, **options):
        super().__init__()
        self.net = net or nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))
        self.make_sampler = partial(sampler, **{"lr": 0.01, "seed": 3} | options)

    def forward(self, inputs):
        return self.net(inputs)

    def training_step(self, batch, batch_idx):
        loss = F.mse_loss(self(batch[0]), batch[1])
        self.log("train_loss", loss)
        return loss

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", F.mse_loss(self(batch[0]), batch[1]))

    def test_step(self, batch):
        self.log_dict({"test_loss": F.mse_loss(self(batch[0]), batch[1])})

    def predict_step(self, batch, batch_idx):
        return self(batch[0])

    def configure_optimizers(self):
        return self.make_sampler(self.parameters())


def regression_data():
    inputs = torch.randn(ROWS, 3, generator=torch.Generator().manual_seed(2))
    return inputs, inputs.sum(1, keepdim=True).sin()


def regression_loader(batch_size=8):
    return DataLoader(TensorDataset(*regression_data()), batch_size)


def with_batch_norm():
    return nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1))


def assert_same_draws(first, second, **tolerances):
    assert first.names == second.names
    for name in first.names:
        torch.testing.assert_close(
            first[name], second[name], **tolerances or {"rtol": 0, "atol": 0}
        )


class Starts(L.Callback):
    """A copy of each chain's module as it is when training starts."""

    def __init__(self, chains):
        self.chains = chains

    def on_train_start(self, trainer, module):
        with self.chains.stacked():
            stacks = module.net.state_dict()
        self.nets = [copy.deepcopy(module.net) for _ in range(self.chains.size)]
        for index, net in enumerate(self.nets):
            net.load_state_dict({name: stack[index] for name, stack in stacks.items()})


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.layer = kind(1, 4, batch_first=True)
        self.head = nn.Linear(4, 1)

    def forward(self, inputs):
        return self.head(self.layer(inputs[..., None])[0][:, -1])


def tied():
    net = nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 1))
    net[2].weight = net[0].weight
    return net


def partly_frozen():
    net = with_batch_norm()
    net[0].requires_grad_(False)
    return net


NETS = {
    "batch norm": with_batch_norm,
    "lstm": lambda: Recurrent(nn.LSTM),
    "gru": lambda: Recurrent(nn.GRU),
    "tied": tied,
    "frozen": partly_frozen,
}


def assert_chains_move_as_if_alone(build, **options):
    """At temperature 0 a chain is deterministic, so it must equal a run of its own."""
    chains, collector = EnsembleChains(3, **options), PosteriorCollector(every=6)
    starts = Starts(chains)
    module = Regressor(build(), sgld, temperature=0.0)
    make_trainer(chains, starts, collector, max_steps=6).fit(module, regression_loader())
    for index, net in enumerate(starts.nets):
        sampler = sgld(net.parameters(), lr=0.01, temperature=0.0)
        for inputs, targets in regression_loader():
            sampler.zero_grad()
            F.mse_loss(net(inputs), targets).backward()
            sampler.step()
        for name, value in net.state_dict().items():
            torch.testing.assert_close(collector.posterior[f"net.{name}"][index, 0], value)
    return module
