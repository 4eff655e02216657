"""A small network and its data, and the plain loop that the compiled one must follow."""

import torch
from torch import nn

import torch_lenkf as tl
from torch_lenkf.loop._batches import BatchOrder

ROWS, CHAINS, NOISE_VAR = 300, 3, 0.5
FAMILY = tl.likelihoods.Gaussian(NOISE_VAR)


def data(dtype=torch.float32):
    generator = torch.Generator().manual_seed(1)
    x = torch.randn(ROWS, 4, generator=generator)
    y = x[:, :2].sin() + 0.3 * torch.randn(ROWS, 2, generator=generator)
    return x.to(dtype), y.to(dtype)


def network():
    return nn.Sequential(nn.Linear(4, 7), nn.Tanh(), nn.Linear(7, 5), nn.ReLU(), nn.Linear(5, 2))


def start(kind=tl.SGLD, lr=0.01, dtype=torch.float32, build=network, **options):
    """Two groups with different priors, at a temperature other than 1."""
    model = tl.Ensemble(build, CHAINS, seed=1).to(dtype)
    named = list(model.named_parameters())
    groups = [{"params": named[:2], "prior": tl.priors.StudentT(3, 0.5)}, {"params": named[2:]}]
    common = {"num_data": ROWS, "prior": tl.priors.Normal(0.8), "temperature": 0.7, "seed": 2}
    return model, kind(groups, lr, **common | options)


def position(model):
    return torch.cat([each.detach().flatten() for each in model.parameters()])


def run(model, sampler, steps, loss=FAMILY, batch_size=40, **options):
    rows = data(next(model.parameters()).dtype)
    batch_size = None if isinstance(sampler, tl.MCLMC) else batch_size
    options = {"batch_size": batch_size, "progress": False, **options}
    return tl.run_sampler(sampler, model, loss, rows, steps, **options)


def by_hand(model, sampler, steps, posterior=None, scheduler=None, batch_size=40):
    """The loop of the README, on the same batches."""
    x, y = data(next(model.parameters()).dtype)
    is_full = isinstance(sampler, tl.MCLMC)
    order, losses = BatchOrder(ROWS, None if is_full else batch_size, sampler.seed), []

    def closure():
        sampler.zero_grad()
        outputs = model(x[rows])
        if hasattr(sampler, "loss"):
            each = sampler.loss(outputs, y[rows])
        else:
            each = -FAMILY.log_prob(outputs, y[rows]).sum(-1).mean(-1)
        each.mean().backward()
        return each

    for _ in range(steps):
        (rows,) = order.rows(sampler.steps)
        losses.append(sampler.step(closure).mean().item())
        if posterior is not None:
            posterior.collect(keep=not sampler.exploring)
        if scheduler is not None:
            scheduler.step()
    return torch.tensor(losses)
