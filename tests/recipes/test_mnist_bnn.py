from collections import Counter

import pytest
import torch

from torch_lenkf.recipes import mnist_bnn
from torch_lenkf.recipes.support.digits import rotated


def test_every_method_gets_the_same_number_of_gradients(run_experiment, monkeypatch):
    pytest.importorskip("mlxtend")
    gradients, step = Counter(), mnist_bnn.Classifier.training_step

    def counted(module, batch):
        loss = step(module, batch)
        gradients[module] += (
            module.trainer.optimizers[0].param_groups[0]["params"][-1].numel() // 10
        )
        return loss

    monkeypatch.setattr(mnist_bnn.Classifier, "training_step", counted)
    results = run_experiment("mnist_bnn").results
    assert list(gradients.values()) == [4, 4, 4, 4]
    assert [metrics["networks"] for metrics in results.values()] == [2, 2, 1, 2]
    assert all(
        {"accuracy", "nll", "ece", "rotated_entropy"} <= set(each) for each in results.values()
    )


@pytest.mark.parametrize("override", ["methods=[sgd]", "cycles=0", "angles=[]", "prior_std=0"])
def test_a_bad_option_is_named(run_experiment, override):
    with pytest.raises(ValueError, match=override.partition("=")[0].rstrip("s")):
        run_experiment("mnist_bnn", override)


def test_a_quarter_turn_is_exact():
    images = torch.randint(256, (3, 28, 28), dtype=torch.uint8)
    torch.testing.assert_close(
        rotated(images, 90), images.rot90(1, (1, 2)).float(), atol=0.01, rtol=0
    )
