"""The optimizers that compute the loss themselves, and run Lightning's closure several times."""

import pytest
import torch
from torch import nn

import torch_lenkf as tl
from tests.callbacks.modules import (
    NOISE_VAR,
    TARGET,
    Means,
    Regressor,
    assert_exact,
    assert_same_draws,
    make_trainer,
    regression_loader,
)
from torch_lenkf.callbacks import EnsembleChains, PosteriorCollector, SamplerMonitor


class Measured(Regressor):
    def training_step(self, batch, batch_idx):
        loss = self.optimizers().loss(self(batch[0]), batch[1])
        self.log("train_loss", loss)
        return {"loss": 0.5 * loss}

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.optimizers().loss(self(batch[0]), batch[1]))


@pytest.mark.parametrize(
    ("name", "vectorize", "accumulate"),
    [
        ("LEnKF", True, 1),
        ("LEnKF", False, 4),
        ("GaussNewtonLEnKF", True, 1),
        ("GaussNewtonLEnKF", False, 1),
    ],
)
def test_ensemble_chains_equal_an_ensemble_inside_the_module(name, vectorize, accumulate):
    def run(net, *chains):
        module, collector = Measured(net, getattr(tl, name), **TARGET), PosteriorCollector()
        callbacks = *chains, collector, SamplerMonitor(every=2)
        trainer = make_trainer(*callbacks, max_epochs=1, accumulate_grad_batches=accumulate)
        trainer.fit(module, regression_loader(), regression_loader(48))
        return collector.posterior, trainer.callback_metrics

    net = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))
    expected, expected_metrics = run(tl.Ensemble(net, 3, spread=0.0))
    found, metrics = run(net, EnsembleChains(3, spread=0.0, vectorize=vectorize))
    assert_same_draws(found, expected, rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(metrics, expected_metrics, rtol=1e-3, atol=1e-4)


def test_lenkf_with_ensemble_chains_gives_the_exact_posterior():
    class MeasuredMeans(Means):
        def training_step(self, batch):
            return self.optimizers().loss(self.mean.expand_as(batch[0]), batch[0])

    options = {"lr": 0.08, "noise_var": NOISE_VAR, "split": 0.99, "iterations": 10}
    module = MeasuredMeans(4000, tl.LEnKF, **TARGET, **options)
    collector = PosteriorCollector(burn_in=10, every=2)
    make_trainer(EnsembleChains(2), collector, max_steps=30).fit(module, module.loader(48))
    assert_exact(module.standardised(collector.posterior["mean"]))


def test_two_calls_of_the_samplers_loss_in_one_step_are_refused():
    class Twice(Regressor):
        def training_step(self, batch, batch_idx):
            return sum(self.optimizers().loss(self(batch[0]), batch[1]) for _ in range(2))

    with pytest.raises(ValueError, match=r"sampler\.loss once"):
        make_trainer(EnsembleChains(2), max_steps=1).fit(
            Twice(sampler=tl.LEnKF, **TARGET), regression_loader()
        )
