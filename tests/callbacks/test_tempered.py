import copy

import lightning as L
import pytest
import torch
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import torch_lenkf as tl
from tests.callbacks.modules import make_trainer
from tests.tempering.problems import CATEGORICAL, Run, classes, network
from torch_lenkf.callbacks import EnsembleChains, SamplerMonitor, TemperedCollector

TRAIN = DataLoader(TensorDataset(*classes(200, seed=1)), 200)
HELD_OUT = DataLoader(TensorDataset(*classes(300, seed=2)), 300)


class Steps:
    """A classifier's methods, for the `LightningModule` of either package."""

    def __init__(self, net=None, **options):
        super().__init__()
        self.net = net or network()
        self.options = {"lr": 0.02, "seed": 3, "prior": tl.priors.Normal(1.0), **options}

    def forward(self, inputs):
        return self.net(inputs)

    def training_step(self, batch):
        return F.cross_entropy(self(batch[0]), batch[1])

    def val_dataloader(self):
        return HELD_OUT

    def configure_optimizers(self):
        return tl.AdamLangevin(self.parameters(), num_data=200, **self.options)


class Classifier(Steps, L.LightningModule):
    pass


def fit(module, *callbacks, epochs=70, **options):
    collector = TemperedCollector(CATEGORICAL, burn_in=40, every=10)
    trainer = make_trainer(collector, *callbacks, max_epochs=epochs)
    trainer.fit(module, TRAIN, **options)
    return collector, trainer


def test_it_runs_the_plain_loops_search_and_resumes_it():
    net = network()
    run = Run(copy.deepcopy(net)).go(70)
    _, trainer = fit(Classifier(net), SamplerMonitor(), epochs=55)
    trainer.save_checkpoint("run.ckpt")
    collector, trainer = fit(Classifier(), ckpt_path="run.ckpt")
    assert collector.search.history == run.search.history
    assert torch.equal(collector.posterior["net.0.weight"], run.posterior["0.weight"])
    logged = trainer.callback_metrics["sampler/held_out_nll"]
    assert logged == pytest.approx(run.search.history[-1]["ensemble_nll"])


@pytest.mark.parametrize("chains", [1, 3])
def test_a_ruined_draw_is_not_collected(chains):
    class Ruin(L.Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            if trainer.global_step == 59:
                optimizer.param_groups[0]["params"][2].data.zero_()

    others = [EnsembleChains(chains)] if chains > 1 else []
    collector, _ = fit(Classifier(), Ruin(), *others)
    assert [check["step"] for check in collector.search.history if not check["kept"]] == [60]
    assert collector.posterior["net.2.weight"].shape[:2] == (chains, 2)
    assert collector.posterior["net.2.weight"].flatten(2).std(-1).min() > 0.1


def test_without_held_out_rows_it_says_so():
    class Bare(Classifier):
        val_dataloader = L.LightningModule.val_dataloader

    with pytest.raises(ValueError, match="needs held-out rows"):
        fit(Bare())


def test_the_monitor_names_the_prior_and_the_temperature_that_ruin_a_fit():
    options = {"fit_steps": 40, "heat_steps": 1, "temperature": 300.0, "lr": 0.05}
    trainer = make_trainer(SamplerMonitor(), max_epochs=130)
    with pytest.warns(tl.SamplerWarning, match=r"ruined the fit.*std=1.0\) at temperature=300"):
        trainer.fit(Classifier(**options), TRAIN)


def test_the_callbacks_work_with_the_package_pytorch_lightning():
    pl = pytest.importorskip("pytorch_lightning")

    class Old(Steps, pl.LightningModule):
        pass

    draws, net = [], network()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    for package, kind in ((L, Classifier), (pl, Old)):
        collector = TemperedCollector(CATEGORICAL, burn_in=0.5, every="2 epochs")
        callbacks = [collector, SamplerMonitor(), EnsembleChains(2, seed=0)]
        trainer = package.Trainer(max_epochs=12, callbacks=callbacks, accelerator="cpu", **quiet)
        trainer.fit(kind(copy.deepcopy(net)), TRAIN)
        draws.append(collector.posterior["net.0.weight"])
    assert draws[0].shape[:2] == (2, 3) and torch.equal(*draws)
