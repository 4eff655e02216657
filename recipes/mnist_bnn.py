"""A Bayesian convolutional network on MNIST, against Adam and a deep ensemble.

Every method trains the same `LightningModule` on the same number of batches, with the same
prior. They differ only in the optimizer and the callbacks.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import lightning as L
import torch
from omegaconf import DictConfig
from torch import Tensor, nn
from torch.nn import functional as F
from torch.optim import Optimizer
from torch.utils.data import DataLoader

import torch_lenkf as tl
from torch_lenkf.callbacks import EnsembleChains, PosteriorCollector, SamplerMonitor
from torch_lenkf.errors import require_choice, require_count, require_number, require_positive

from .data.mnist import load_mnist
from .plots import mnist_bnn as plots
from .report import Report
from .support.digits import rotated, scaled, shuffled_batches
from .support.trainers import quiet_trainer

SAMPLERS = {"cyclical_sghmc": tl.SGHMC, "cyclical_adl": tl.AdL}
METHODS = (*SAMPLERS, "adam", "deep_ensemble")


class Classifier(L.LightningModule):
    """An ordinary module: nothing in it knows of chains or draws."""

    def __init__(self, optimizer: Callable[..., Optimizer], schedule: Callable[..., Any]) -> None:
        super().__init__()
        self.make_optimizer, self.make_schedule = optimizer, schedule
        self.net = nn.Sequential(
            nn.Conv2d(1, 8, kernel_size=5, stride=2),
            nn.ReLU(),
            nn.Conv2d(8, 16, kernel_size=5, stride=2),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(256, 32),
            nn.ReLU(),
            nn.Linear(32, 10),
        )
        # A quarter quicker on a CPU.
        self.net.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, images: Tensor) -> Tensor:
        """The logits of images in bytes, `[batch, 28, 28]`."""
        return self.net(scaled(images))

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        """The mean negative log-likelihood."""
        images, digits = batch
        return F.cross_entropy(self(images), digits)

    def configure_optimizers(self) -> Any:
        """The method's optimizer, with a schedule that moves at every step."""
        optimizer = self.make_optimizer(self.parameters())
        return [optimizer], [{"scheduler": self.make_schedule(optimizer), "interval": "step"}]


def sample(method: str, batches: DataLoader, config: DictConfig, report: Report) -> tl.Posterior:
    """Run a sampler through several cycles, and keep draws from the end of each."""
    period = max(config.epochs * len(batches) // config.cycles, 1)
    sampler = partial(
        SAMPLERS[method],
        lr=config.lr,
        momentum=config.momentum,
        num_data=len(batches.dataset),  # type: ignore[arg-type]
        prior=tl.priors.Normal(config.prior_std),
        temperature=config.temperature,
    )
    module = Classifier(
        sampler, partial(tl.schedules.Cyclical, period=period, explore=config.explore)
    )
    every = max(round(period * (1 - config.explore) / config.draws_per_cycle), 1)
    collector = PosteriorCollector(every=every)
    callbacks = [collector, SamplerMonitor()]
    quiet_trainer(report, method, period * config.cycles, callbacks).fit(module, batches)
    return collector.posterior


def optimize(method: str, batches: DataLoader, config: DictConfig, report: Report) -> tl.Posterior:
    """Share the batches between networks that Adam trains, and keep where each ends."""
    members = config.members if method == "deep_ensemble" else 1
    steps = max(config.epochs * len(batches) // members, 1)
    # The samplers' prior. The loss is a mean over the members too, so its pull must be.
    decay = 1 / (config.prior_std**2 * len(batches.dataset) * members)  # type: ignore[arg-type]
    module = Classifier(
        partial(torch.optim.Adam, lr=config.adam_lr, weight_decay=decay),
        partial(torch.optim.lr_scheduler.CosineAnnealingLR, T_max=steps),
    )
    collector = PosteriorCollector(every=steps)
    callbacks = [collector, EnsembleChains(members)] if members > 1 else [collector]
    quiet_trainer(report, method, steps, callbacks).fit(module, batches)
    return collector.posterior


def evaluate(posterior: tl.Posterior, images: Tensor, digits: Tensor) -> tuple[Tensor, dict]:
    """The class probabilities, and their scores."""
    predictive = posterior.predictive(images, tl.likelihoods.Categorical(), batch_size=500)
    probabilities = predictive.mean
    assert predictive.entropy is not None
    return probabilities, {
        "accuracy": float(tl.scores.accuracy(probabilities, digits)),
        "nll": float(F.nll_loss(probabilities.double().clamp(min=1e-45).log(), digits)),
        "ece": float(tl.scores.calibration_error(probabilities, digits)),
        "entropy": float(predictive.entropy.mean()),
    }


def check(config: DictConfig) -> None:
    """Refuse a bad option before any method has run."""
    require_count("the number of methods", len(config.methods))
    for method in config.methods:
        require_choice("method", method, METHODS)
    for name in ("epochs", "batch_size", "cycles", "draws_per_cycle", "members", "rotated_rows"):
        require_count(name, config[name])
    for name in ("prior_std", "lr", "adam_lr"):
        require_positive(name, config[name])
    if config.rows is not None:
        require_count("rows", config.rows)
    require_count("the number of angles", len(config.angles))
    for angle in config.angles:
        require_number("an angle", angle)


def run(config: DictConfig, report: Report) -> None:
    """Train by each method, and score it on upright and on rotated test digits."""
    check(config)
    mnist = load_mnist(report.data_dir)
    train, test = ([part[: config.rows] for part in split] for split in (mnist.train, mnist.test))
    report.data(f"{len(train[0]):,} training images of {mnist.description}", mnist.stand_in)
    batches = shuffled_batches(train[0], train[1], config.batch_size)
    images, digits = (part[: config.rotated_rows] for part in test)

    probabilities, curves = {}, {}
    for method in config.methods:
        torch.manual_seed(config.seed)
        with report.method(method) as metrics:
            posterior = (sample if method in SAMPLERS else optimize)(
                method, batches, config, report
            )
        probabilities[method], upright = evaluate(posterior, *test)
        curves[method] = {
            angle: evaluate(posterior, rotated(images, angle), digits)[1]
            for angle in report.progress(sorted(config.angles), "rotating")
        }
        turned = curves[method][max(config.angles)]
        metrics.update(upright, networks=posterior.chains * posterior.draws)
        metrics.update({f"rotated_{name}": turned[name] for name in ("nll", "ece", "entropy")})
    report.figure("rotation", plots.rotation(curves))
    report.figure("calibration", plots.calibration(probabilities, test[1]))
