"""Small problems on which the right temperature is known."""

import torch
from torch import nn
from torch.nn import functional as F

import torch_lenkf as tl

CATEGORICAL = tl.likelihoods.Categorical()


def classes(rows, seed, sharpness=4.0, width=6):
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.randn(rows, width, generator=generator)
    probabilities = (sharpness * inputs[:, :3]).softmax(-1)
    return inputs, torch.multinomial(probabilities, 1, generator=generator)[:, 0]


def network(width=6):
    return nn.Sequential(nn.Linear(width, 32), nn.ReLU(), nn.Linear(32, 3))


class Run:
    """A plain loop over all of `train`, with a search on other rows of the same kind."""

    def __init__(
        self, model=None, train=None, kind=tl.AdamLangevin, burn_in=40, every=10, **options
    ):
        self.model = model or network()
        self.train = train or classes(200, seed=1)
        options = {"lr": 0.02, "seed": 3, "prior": tl.priors.Normal(1.0), **options}
        held_out = options.pop("held_out", None) or classes(300, seed=2)
        self.sampler = kind(self.model.parameters(), num_data=len(self.train[1]), **options)
        self.posterior = tl.Posterior(self.model, burn_in=burn_in, every=every)
        self.search = tl.TemperatureSearch(self.sampler, self.posterior, held_out, CATEGORICAL)

    def step(self):
        inputs, labels = self.train
        self.sampler.zero_grad()
        logits = self.model(inputs)
        F.cross_entropy(
            logits.flatten(0, -2), labels.expand(logits.shape[:-1]).flatten()
        ).backward()
        self.sampler.step()

    def go(self, steps):
        for _ in range(steps):
            self.step()
            self.search.collect()
        return self
