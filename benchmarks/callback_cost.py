"""What the Lightning callbacks add to a step between draws."""

import logging
import statistics
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import lightning as L
import torch
from torch import Tensor, nn
from torch.nn import functional as F

import torch_lenkf as tl
from torch_lenkf.callbacks import EnsembleChains, PosteriorCollector, SamplerMonitor

from .timing import Row

BATCH, CHAINS, BLOCK, ROUNDS = 128, 4, 50, 20


class Classifier(L.LightningModule):
    """A small network, so that the step is short and the callbacks' share of it large."""

    def __init__(self, members: int | None = None) -> None:
        super().__init__()
        net = nn.Sequential(nn.Linear(784, 100), nn.ReLU(), nn.Linear(100, 10))
        self.net = net if members is None else tl.Ensemble(net, members)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        """The mean loss over the batch, and over the members of an `Ensemble`."""
        logits = self.net(batch[0])
        labels = batch[1].expand(logits.shape[:-1])
        return F.cross_entropy(logits.flatten(end_dim=-2), labels.flatten())

    def configure_optimizers(self) -> tl.SGHMC:
        """A sampler with its defaults."""
        return tl.SGHMC(self.parameters(), lr=1e-3, num_data=60_000, prior=tl.priors.Normal(1.0))


class Batches:
    """One batch again and again. Between blocks of steps it takes the callbacks off or on.

    Blocks that alternate within one run meet the same machine, the same memory and the same
    weights, which separate runs do not: they differ by more than the cost that is sought.
    """

    def __init__(self, trainer: Any, optional: list[L.Callback]) -> None:
        self.trainer = trainer
        self.optional = optional
        self.times: dict[bool, list[float]] = defaultdict(list)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        batch = torch.randn(BATCH, 784), torch.randint(10, (BATCH,))
        everyone = list(self.trainer.callbacks)
        required = [each for each in everyone if each not in self.optional]
        for attached in [True, False] * ROUNDS:
            self.trainer.callbacks = everyone if attached else required
            start = time.perf_counter()
            for _ in range(BLOCK):
                yield batch
            self.times[attached].append(1e3 * (time.perf_counter() - start) / BLOCK)


def step_times(module: Classifier, *required: L.Callback) -> tuple[list[float], list[float]]:
    """Milliseconds a step in each block, with the collector and the monitor and without them."""
    optional: list[L.Callback] = [PosteriorCollector(every=10**6), SamplerMonitor(every=BLOCK)]
    trainer = L.Trainer(
        accelerator="cpu",
        max_epochs=1,
        callbacks=[*required, *optional],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    batches = Batches(trainer, optional)
    trainer.fit(module, batches)
    return batches.times[True][1:], batches.times[False][1:]


def run() -> Iterator[Row]:
    """Steps with the callbacks against steps without them."""
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore")
    torch.manual_seed(0)
    cases: dict[str, tuple[Classifier, list[L.Callback]]] = {
        "1 chain": (Classifier(), []),
        f"{CHAINS} chains in a tl.Ensemble": (Classifier(CHAINS), []),
        f"{CHAINS} chains by EnsembleChains": (Classifier(), [EnsembleChains(CHAINS)]),
    }
    for name, (module, required) in cases.items():
        attached, bare = step_times(module, *required)
        share = statistics.median(a / b - 1 for a, b in zip(attached, bare, strict=True))
        yield Row(
            f"Lightning step with collector and monitor, 784-100-10, {name}",
            statistics.median(attached),
            "without the two",
            statistics.median(bare),
            note=f"they add {share:.1%}",
        )
