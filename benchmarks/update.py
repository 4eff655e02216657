"""One update of ResNet-18's 11.7 million parameters, with the gradients already there."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import blackjax
import jax
import torch
import torch_sgld
from torch import nn
from torchvision.models import resnet18

import torch_lenkf as tl

from .timing import Row, median_times, seconds

LR, NUM_DATA = 1e-6, 50_000
SHAPES = [parameter.shape for parameter in resnet18().parameters()]


def stepper(build: Callable[..., torch.optim.Optimizer]) -> Callable[[], Any]:
    """The `step` of a new optimizer over parameters of its own."""
    parameters = [nn.Parameter(torch.randn(shape) / 20) for shape in SHAPES]
    for parameter in parameters:
        parameter.grad = torch.randn_like(parameter) / 100
    return build(parameters, lr=LR).step


def blackjax_stepper() -> Callable[[], None]:
    """BlackJAX's Langevin update, compiled, over the same tensors and with donated buffers."""
    update = blackjax.sgmcmc.diffusions.overdamped_langevin()
    gradients = [jax.numpy.asarray(torch.randn(shape).numpy()) for shape in SHAPES]
    carried = [jax.random.key(0), [gradient / 20 for gradient in gradients]]

    @partial(jax.jit, donate_argnums=1)
    def move(key: Any, position: Any, gradients: Any) -> Any:
        key, own = jax.random.split(key)
        return key, update(own, position, gradients, LR / NUM_DATA)

    def step() -> None:
        carried[:] = jax.block_until_ready(move(*carried, gradients))

    return step


def allocated_megabytes(step: Callable[[], Any]) -> float:
    """What one step allocates: the sum through torch, and the peak through Python and NumPy."""
    with torch.profiler.profile(profile_memory=True) as profile:
        step()
    through_torch = sum(max(event.self_cpu_memory_usage, 0) for event in profile.events())
    tracemalloc.start()
    step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (through_torch + peak) / 1e6


def run() -> Iterator[Row]:
    """Our samplers, with a normal prior, beside the peers and torch's optimizers."""
    target: dict[str, Any] = {"num_data": NUM_DATA, "prior": tl.priors.Normal(1.0)}
    steps = {
        "SGLD": stepper(partial(tl.SGLD, **target)),
        "pSGLD": stepper(partial(tl.pSGLD, **target)),
        "SGHMC": stepper(partial(tl.SGHMC, **target)),
        "AdL, scalar": stepper(partial(tl.AdL, **target)),
        "AdL, diagonal": stepper(partial(tl.AdL, friction="diagonal", **target)),
        "plain SGD": stepper(torch.optim.SGD),
        "fused Adam": stepper(partial(torch.optim.Adam, fused=True)),
        "torch-sgld": stepper(partial(torch_sgld.SGLD, momentum=0)),
        "torch-sgld with momentum": stepper(partial(torch_sgld.SGLD, momentum=0.9)),
    }
    first_call = seconds(steps["SGLD"])
    times = median_times(steps, rounds=9, calls=5)
    # Last, because JAX's threads keep spinning for a while after a call.
    peer = blackjax_stepper()
    compiling = seconds(peer)
    times |= median_times({"BlackJAX": peer})

    notes = {"BlackJAX": f"first call: ours {first_call:.1f} s, theirs {compiling:.1f} s"}
    pairs = [("SGLD", name) for name in ("torch-sgld", "BlackJAX", "plain SGD")]
    pairs += [("SGHMC", "torch-sgld with momentum")]
    pairs += [(name, "fused Adam") for name in ("SGHMC", "pSGLD", "AdL, scalar", "AdL, diagonal")]
    for ours, other in pairs:
        yield Row(f"{ours} update", times[ours], other, times[other], note=notes.get(other, ""))
    allocated = [allocated_megabytes(steps[name]) for name in ("SGLD", "torch-sgld")]
    yield Row("SGLD update, memory allocated", allocated[0], "torch-sgld", allocated[1], "MB")
