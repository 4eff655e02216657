"""Chains of a pretrained module under Lightning."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from torch import nn
from torch.testing import assert_close

from tests.callbacks.modules import (
    Regressor,
    assert_chains_move_as_if_alone,
    make_trainer,
    regression_data,
    regression_loader,
)
from tests.ensemble.test_pretrained import Checkpointed
from torch_lenkf.callbacks import EnsembleChains, PosteriorCollector

FIXTURES = Path(__file__).parents[1] / "fixtures"


def pretrained(width=200, **options):
    torch.manual_seed(1)
    body = nn.Sequential(nn.Linear(3, width), nn.Tanh(), nn.Linear(width, width))
    return Regressor(nn.Sequential(body.requires_grad_(False), nn.Linear(width, 1)), **options)


def fit(module, steps, *more, ckpt_path=None, **options):
    collector, chains = PosteriorCollector(every=2), EnsembleChains(3, pretrained=True)
    trainer = make_trainer(chains, collector, *more, max_steps=steps, **options)
    trainer.fit(module, regression_loader(), ckpt_path=ckpt_path)
    return trainer, collector.posterior


def test_a_checkpoint_holds_frozen_weights_once_and_resumes(tmp_path):
    module = pretrained(seed=0)
    frozen = module.net[0][2].weight
    address = frozen.data_ptr()
    trainer, _ = fit(module, 6, default_root_dir=tmp_path)
    trainer.save_checkpoint(tmp_path / "run.ckpt")
    assert frozen.data_ptr() == address
    assert (tmp_path / "run.ckpt").stat().st_size < 1.3 * frozen.nbytes

    fresh = pretrained(seed=0)
    nn.init.zeros_(fresh.net[0][2].weight)
    _, resumed = fit(fresh, 10, ckpt_path=tmp_path / "run.ckpt")
    x = regression_data()[0]
    assert_close(resumed.predict(x)[:, :3], trainer.callbacks[1].posterior.predict(x))
    assert_close(resumed.predict(x)[0, -1], fresh(x))
    assert (resumed.chains, resumed.draws, resumed.info) == (3, 5, {"temperature": 0.5})


@pytest.mark.parametrize("version", [1, 2])
def test_chains_of_each_format_predict_with_their_backbone_held_once(version):
    stored = torch.load(FIXTURES / f"ensemble-chains-v{version}.ckpt")
    state = stored["callbacks"]["EnsembleChains"]["chains"]
    module, chains = pretrained(width=2), EnsembleChains(3)
    outputs = make_trainer(chains).predict(
        module, regression_loader(48), ckpt_path=FIXTURES / f"ensemble-chains-v{version}.ckpt"
    )
    hidden = module.net[0](regression_data()[0])
    assert_close(outputs[0], hidden @ state["net.1.weight"].mT + state["net.1.bias"][:, None])
    assert list(chains.state_dict()["chains"]) == ["net.1.weight", "net.1.bias"]


def test_pretrained_chains_start_at_the_modules_weights():
    module = pretrained(width=2, lr=0.0)
    before = module.net[1].weight.detach().clone()
    assert_close(fit(module, 2)[1]["net.1.weight"], before.expand(3, 1, -1, -1))


def test_a_backbone_that_thaws_moves_in_each_chain_and_earlier_draws_keep_theirs():
    class Thaw(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            module.requires_grad_(True) if trainer.global_step == 3 else None

    module = pretrained(width=2)
    before = module.net[0][2].weight.clone()
    draws = fit(module, 6, Thaw())[1]["net.0.2.weight"]
    assert (draws[:, 0] == before).all()
    assert len(draws[:, -1].unique(dim=0)) == 3


def test_a_write_to_one_chains_frozen_weights_stays_with_that_chain():
    class Write(Callback):
        def on_train_start(self, trainer, module):
            with trainer.callbacks[0].stacked():
                module.net[0][2].weight[2] = 0

    module = pretrained(width=2)
    before = module.net[0][2].weight.clone()
    draws = fit(module, 2, Write())[1]["net.0.2.weight"]
    assert (draws[:2] == before).all() and (draws[2] == 0).all()


def test_chains_of_a_checkpointed_module_move_as_if_alone():
    assert_chains_move_as_if_alone(lambda: nn.Sequential(Checkpointed(False), nn.Linear(2, 1)))
