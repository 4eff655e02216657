"""A conjugate model through Lightning, in each way of running it."""

import pytest

import torch_lenkf as tl
from tests.callbacks.modules import Means, assert_exact, make_trainer
from tests.tolerances import assert_mean
from torch_lenkf.callbacks import EnsembleChains, PosteriorCollector


def sample(module, *callbacks, batch_size=8, **options):
    collector = PosteriorCollector(burn_in=40, every=6)
    trainer = make_trainer(*callbacks, collector, max_steps=100, **options)
    trainer.fit(module, module.loader(batch_size))
    return module.standardised(collector.posterior["mean"])


def test_alone():
    assert_exact(sample(Means(8000)))


@pytest.mark.parametrize("vectorize", [True, False])
def test_with_ensemble_chains(vectorize):
    draws = sample(Means(3000), EnsembleChains(3, vectorize=vectorize))
    assert draws.shape == (3, 10, 3000)
    assert_exact(draws)
    assert_mean(draws[0, -1] * draws[1, -1], 0.0)


def test_with_accumulation_and_a_short_last_window():
    assert_exact(sample(Means(8000), accumulate_grad_batches=4))


def test_with_control_variates_where_minibatch_noise_would_dominate():
    class Controlled(Means):
        def setup(self, stage):
            self.controlled = tl.ControlVariates(self, lambda model, rows: model(rows), self.rows)

        def training_step(self, batch):
            return self.controlled(batch[0])

    assert sample(Means(8000, scatter=4.0)).var() > 1.5
    assert_exact(sample(Controlled(8000, scatter=4.0)))
