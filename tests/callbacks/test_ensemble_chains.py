import copy
import pickle

import pytest
import torch
import torchmetrics
from torch import nn
from torch.nn import functional as F

import torch_lenkf as tl
from tests.callbacks.modules import (
    Regressor,
    assert_chains_move_as_if_alone,
    make_trainer,
    partly_frozen,
    regression_data,
    regression_loader,
    with_batch_norm,
)
from torch_lenkf.callbacks import EnsembleChains, PosteriorCollector


def fit(module, size=3, steps=6, trainer_options=None, **options):
    collector = PosteriorCollector(every=steps)
    chains = EnsembleChains(size, **options)
    trainer = make_trainer(collector, chains, max_steps=steps, **trainer_options or {})
    trainer.fit(module, regression_loader(), regression_loader(48))
    return trainer, collector.posterior


@pytest.mark.parametrize("vectorize", [True, False])
def test_each_chain_moves_as_if_alone(vectorize):
    assert_chains_move_as_if_alone(partly_frozen, vectorize=vectorize)


def test_chains_start_apart_and_the_first_at_the_modules_weights():
    def starts_of(**options):
        module = Regressor(lr=0.0)
        before = module.net[0].weight.detach().clone()
        return before, fit(module, size=40, steps=1, **options)[1]["net.0.weight"][:, 0]

    before, starts = starts_of()
    assert torch.equal(starts[0], before)
    assert starts.std(0).min() > 0.1
    assert torch.equal(starts_of(seed=5)[1][1:], starts_of(seed=5)[1][1:])
    before, starts = starts_of(spread=0.01)
    assert (starts - before).std() == pytest.approx(0.01, rel=0.2)


def test_validation_test_and_prediction_see_every_chain():
    module = Regressor(with_batch_norm())
    trainer, posterior = fit(module)
    inputs, targets = regression_data()
    outputs = posterior.predict(inputs)[:, 0]
    loss = pytest.approx(float((outputs - targets).square().mean()), rel=1e-5)
    assert trainer.callback_metrics["val_loss"] == loss
    assert trainer.validate(module, regression_loader(), verbose=False) == [{"val_loss": loss}]
    assert trainer.test(module, regression_loader(), verbose=False) == [{"test_loss": loss}]
    predictions = trainer.predict(module, regression_loader())
    torch.testing.assert_close(torch.cat(predictions, dim=1), outputs)


def test_afterwards_the_module_is_ordinary_and_holds_the_first_chain():
    module = Regressor()
    parameters = list(module.parameters())
    trainer, posterior = fit(module)
    assert all(a is b for a, b in zip(module.parameters(), parameters, strict=True))
    assert not {"training_step", "validation_step", "log"} & set(vars(module))
    inputs, _ = regression_data()
    first = posterior.predict(inputs)[0, 0]
    trainer.save_checkpoint("last.ckpt")
    for each in (
        module,
        pickle.loads(pickle.dumps(module)),
        Regressor.load_from_checkpoint("last.ckpt"),
    ):
        torch.testing.assert_close(each(inputs), first)


def test_a_checkpoint_brings_back_all_chains_for_prediction():
    trainer, posterior = fit(Regressor())
    trainer.save_checkpoint("last.ckpt")
    (outputs,) = make_trainer(EnsembleChains(3)).predict(
        Regressor(), regression_loader(48), ckpt_path="last.ckpt"
    )
    torch.testing.assert_close(outputs, posterior.predict(regression_data()[0])[:, 0])
    with pytest.raises(ValueError, match="holds 3 chains, but size=2"):
        make_trainer(EnsembleChains(2)).fit(Regressor(), regression_loader(), ckpt_path="last.ckpt")


def test_a_module_with_the_usual_habits_runs():
    class Busy(Regressor):
        def __init__(self):
            super().__init__()
            self.example_input_array = torch.ones(2, 3)
            self.error = torchmetrics.MeanSquaredError()
            self.train_error = torchmetrics.MeanSquaredError()
            self.seen = []

        def setup(self, stage):
            self.net = nn.Linear(3, 1)

        def training_step(self, batch):
            outputs = self(batch[0])
            loss = F.mse_loss(outputs, batch[1])
            self.train_error(outputs, batch[1])
            self.log("train_error", self.train_error, on_step=False, on_epoch=True)
            self.log("loss", loss.item(), prog_bar=True, on_step=False, on_epoch=True)
            return {"loss": loss, "outputs": outputs.detach(), "note": "text"}

        def validation_step(self, batch, batch_idx):
            self.error.update(self(batch[0]), batch[1])
            self.log("error", self.error)

        def on_train_batch_end(self, outputs, batch, batch_idx):
            self.seen.append((outputs["outputs"].shape, outputs["note"], self(batch[0]).shape))

    module = Busy()
    trainer, posterior = fit(module, trainer_options={"enable_model_summary": True})
    assert module.seen == [((3, 8, 1), "text", (8, 1))] * 6
    metrics, (inputs, targets) = trainer.callback_metrics, regression_data()
    torch.testing.assert_close(
        metrics["error"], (posterior.predict(inputs) - targets).square().mean()
    )
    torch.testing.assert_close(metrics["train_error"], metrics["loss"])


def test_a_sampler_built_before_the_chains_is_handed_over():
    early = Regressor()
    late = copy.deepcopy(early)
    sampler = early.configure_optimizers()
    early.configure_optimizers = lambda: sampler
    assert torch.equal(fit(early, seed=1)[1]["net.0.bias"], fit(late, seed=1)[1]["net.0.bias"])
    assert sampler.chains == 3


class Unreduced(Regressor):
    def training_step(self, batch, batch_idx):
        return F.mse_loss(self(batch[0]), batch[1], reduction="none")


class Stray(Regressor):
    def __init__(self):
        super().__init__()
        self.penalised = [self.net[0].weight]

    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx) + self.penalised[0].square().sum()


class Iterating(Regressor):
    def training_step(self, dataloader_iter):
        pass


def manual():
    module = Regressor()
    module.automatic_optimization = False
    return module


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (Unreduced, "mean loss as a scalar"),
        (Stray, "reaches 'net.0.weight' through a reference"),
        (Iterating, "takes a batch"),
        (manual, "automatic optimization"),
        (lambda: Regressor(tl.Ensemble(nn.Linear(3, 1), 2)), "already holds a tl.Ensemble"),
        (lambda: Regressor(nn.LazyLinear(1)), "lazy layer"),
        (lambda: Regressor(nn.Tanh()), "trainable parameters"),
    ],
)
def test_a_module_that_cannot_run_as_chains_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        fit(build())


def test_an_error_in_a_step_leaves_an_ordinary_module():
    module = Unreduced()
    with pytest.raises(ValueError, match="scalar"):
        fit(module)
    assert module(torch.ones(5, 3)).shape == (5, 1)
    assert not {"training_step", "log"} & set(vars(module))


@pytest.mark.parametrize("options", [{"size": 0}, {"size": 2, "spread": -1.0}])
def test_bad_options_fail_in_the_constructor(options):
    with pytest.raises(ValueError, match=list(options)[-1]):
        EnsembleChains(**options)
