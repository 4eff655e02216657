"""Memory and time of a posterior on disk, at the usual number of draws and at 10 times as many.

Each stage runs in a fresh process, whose peak resident memory is read from the system. The
figure is what the stage adds to the peak, over a process that has run it on a few draws.
Then, for a ResNet-18 with a sampled head, the size of a draw and the time of a prediction.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import nn

import torch_lenkf as tl

from .memory import in_fresh_process, peak_megabytes
from .timing import Row, median_times

FEW, USUAL, MANY = 2, 100, 1000
ROWS = 2000
DRAWS_OF_HEAD, IMAGES = 20, 16


def network() -> nn.Module:
    """A classifier of 100,000 parameters, so that a draw takes 0.4 MB."""
    return nn.Sequential(nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))


def collect(folder: Path, draws: int) -> None:
    """Store draws of a random walk, which costs little beside storing them."""
    model = network()
    posterior = tl.Posterior(model, folder / str(draws))
    for _ in range(draws):
        with torch.no_grad():
            model.get_parameter("2.bias").add_(0.01 * torch.randn(10))
        posterior.collect()


def predict(folder: Path, draws: int) -> None:
    """Summarise the predictions of the stored draws, intervals included."""
    posterior = tl.Posterior.load(folder / str(draws), network())
    posterior.predictive(torch.randn(ROWS, 784), tl.likelihoods.Categorical())


def measure(stage: Callable[[Path, int], None], folder: Path, draws: int) -> tuple[float, float]:
    """The megabytes that a stage adds to the peak, and its milliseconds a draw."""
    with tempfile.TemporaryDirectory() as scratch:
        collect(Path(scratch), FEW)
        stage(Path(scratch) if stage is predict else Path(scratch, "again"), FEW)
    before, start = peak_megabytes(), time.perf_counter()
    stage(folder, draws)
    return peak_megabytes() - before, 1e3 * (time.perf_counter() - start) / draws


def frozen_backbone() -> Iterator[Row]:
    """What a draw of a head costs, beside the head's weights and beside one forward pass."""
    from torchvision.models import resnet18

    model = resnet18().requires_grad_(False).eval()
    model.fc = nn.Linear(512, 10)
    images, sizes = torch.randn(IMAGES, 3, 224, 224), []
    with tempfile.TemporaryDirectory() as scratch, torch.no_grad():
        posterior = tl.Posterior(model, scratch)
        for _ in range(DRAWS_OF_HEAD):
            model.fc.reset_parameters()
            posterior.collect()
            sizes.append(sum(file.stat().st_size for file in Path(scratch).iterdir()) / 1e3)
        calls = {"ours": lambda: posterior.predict(images), "once": lambda: model(images)}
        times = median_times(calls, rounds=5)
    head = sum(parameter.nbytes for parameter in model.fc.parameters()) / 1e3
    draw = (sizes[-1] - sizes[0]) / (DRAWS_OF_HEAD - 1)
    note = f"the backbone takes {(sizes[0] - draw) / 1e3:.0f} MB, once"
    yield Row("A draw of ResNet-18's head, on disk", draw, "the head's weights", head, "kB", note)
    work = f"Predicting {IMAGES} images from {DRAWS_OF_HEAD} such draws"
    yield Row(work, times["ours"], "one forward pass", times["once"])


def run() -> Iterator[Row]:
    """A ratio near 1 means flat memory, and time in proportion to the draws."""
    size = sum(parameter.nbytes for parameter in network().parameters()) / 1e6
    note = f"the draws themselves take {MANY * size:.0f} MB and {USUAL * size:.0f} MB"
    stages = {"Collecting": collect, f"Predicting {ROWS:,} rows from": predict}
    with tempfile.TemporaryDirectory() as scratch:
        for label, stage in stages.items():
            usual = in_fresh_process(measure, stage, Path(scratch), USUAL)
            many = in_fresh_process(measure, stage, Path(scratch), MANY)
            work, peer = f"{label} {MANY:,} draws", f"{USUAL} draws"
            yield Row(f"{work}, added peak memory", many[0], peer, usual[0], "MB", note)
            yield Row(f"{work}, time a draw", many[1], peer, usual[1])
    yield from frozen_backbone()
