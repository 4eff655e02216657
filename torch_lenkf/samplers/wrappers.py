"""Undoes what the training loops of other libraries do to a sampler."""

from typing import Any

from torch.optim import Optimizer

from torch_lenkf.samplers.base import Sampler


def unwrap_sampler(optimizer: Any, user: str) -> Sampler:
    """The sampler inside accelerate's or Lightning's wrappers. `user` is who needs it."""
    while hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, Sampler):
        raise TypeError(
            f"{user} needs a sampler such as tl.AdamLangevin in the place of the optimizer, and "
            f"got {type(optimizer).__name__}"
        )
    return optimizer


def mend_short_window(optimizer: Optimizer, batches: int, planned: int) -> None:
    """Make a mean of the gradient of `batches` losses that were each divided by `planned`."""
    if 0 < batches < planned:
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    parameter.grad.mul_(planned / batches)
