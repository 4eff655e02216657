"""Small runs whose every draw is known."""

import torch
from torch import nn

import torch_lenkf as tl


def counting_model():
    return nn.Linear(3, 2)


@torch.no_grad()
def count_to(posterior, last_step):
    """Step on, with every weight equal to the number of the step."""
    while posterior.steps < last_step:
        for parameter in posterior.model.parameters():
            parameter.fill_(posterior.steps + 1)
        posterior.collect()
    return posterior


def kept_steps(posterior):
    return posterior["bias"][0, :, 0].long().tolist()


@torch.no_grad()
def random_walk(model, draws, path=None, **options):
    """A posterior of perturbed weights, and a copy of the model's state at each draw."""
    posterior, states = tl.Posterior(model, path, **options), []
    for _ in range(draws):
        for parameter in model.parameters():
            parameter.add_(0.1 * torch.randn_like(parameter))
        states.append({name: value.clone() for name, value in model.state_dict().items()})
        posterior.collect()
    return posterior, states
