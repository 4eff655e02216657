"""Batches as people have them."""

from collections import OrderedDict, UserDict

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close
from torch.utils.data import DataLoader, Subset, TensorDataset

import torch_lenkf as tl
from tests.posterior.runs import random_walk
from tests.rows.test_forms import Stream

Categorical = tl.likelihoods.Categorical
pytestmark = pytest.mark.filterwarnings("error::torch_lenkf.SamplerWarning")

IDS, LABELS = torch.arange(21).view(7, 3) % 9, torch.arange(7) % 2
MASK = (torch.arange(3) <= torch.arange(7)[:, None] % 3).long()
COLUMNS = {"input_ids": IDS, "attention_mask": MASK, "labels": LABELS}
ROWS = [{key: column[row] for key, column in COLUMNS.items()} for row in range(7)]
RAGGED = [
    {"input_ids": ids[mask == 1].tolist(), "attention_mask": [1] * int(mask.sum()), "label": int(y)}
    for ids, mask, y in zip(IDS, MASK, LABELS, strict=True)
]


class Text(nn.Embedding):
    def forward(self, input_ids, attention_mask=None, labels=None):
        assert labels is None and len(input_ids) <= self.most_rows
        tokens = super().forward(input_ids)
        logits = (tokens if attention_mask is None else tokens * attention_mask[..., None]).sum(1)
        return OrderedDict(hidden=tokens, logits=logits)


def text_posterior(most_rows=7):
    model = Text(9, 2)
    model.most_rows = most_rows
    posterior, _ = random_walk(model, 9)
    return posterior, (posterior["weight"][:, :, IDS] * MASK[..., None]).sum(3)


def pad(rows):
    columns = {key: [torch.as_tensor(row[key]) for row in rows] for key in rows[0]}
    return {
        key: pad_sequence(values, True, -100 * (key == "labels"))
        if values[0].ndim
        else torch.stack(values)
        for key, values in columns.items()
    }


FORMS = {
    "dict": lambda: COLUMNS,
    "tokenizer's output": lambda: UserDict(COLUMNS),
    "lists": lambda: {key: column.tolist() for key, column in COLUMNS.items()},
    "list of rows": lambda: ROWS,
    "data set": lambda: Subset(ROWS, range(7)),
    "ragged data set": lambda: Subset(RAGGED, range(7)),
    "iterable data set": lambda: Stream(ROWS),
    "padding loader": lambda: DataLoader(RAGGED, 4, collate_fn=pad),
    "generator": lambda: iter(DataLoader(ROWS, 4)),
    "one pair": lambda: ({"input_ids": IDS, "attention_mask": MASK}, LABELS),
    "a loader's pair": lambda: [{"input_ids": IDS, "attention_mask": MASK}, LABELS],
    "pairs": lambda: [({"input_ids": IDS, "attention_mask": MASK}, LABELS)],
}


@pytest.mark.parametrize("batch_size", [None, 2])
@pytest.mark.parametrize("make", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_in_every_method(make, batch_size):
    posterior, logits = text_posterior(batch_size or 7)
    mean = logits.softmax(-1).mean((0, 1))
    assert_close(posterior.predict(make(), batch_size=batch_size), logits)
    assert_close(posterior.predictive(make(), Categorical(), batch_size=batch_size).mean, mean)
    nll = posterior.score(make(), Categorical(), batch_size=batch_size)["nll"]
    assert nll == pytest.approx(F.nll_loss(mean.log(), LABELS).item(), rel=1e-5)


@pytest.mark.parametrize(
    "forward",
    [
        lambda model, batch: model(batch["input_ids"], batch["attention_mask"]),
        lambda model, attention_mask, input_ids: model(input_ids, attention_mask),
        lambda model, **keywords: model(**keywords)["logits"],
    ],
)
def test_forward_gets_the_dict_or_its_keywords_as_it_asks(forward):
    posterior, logits = text_posterior(3)
    assert_close(posterior.predict(COLUMNS, forward=forward, batch_size=3), logits)


def test_a_model_whose_one_argument_is_a_dict_gets_it_whole():
    class Whole(nn.Linear):
        def forward(self, x):
            return super().forward(x["x"]) + x["offset"]

    posterior, _ = random_walk(Whole(1, 1), 2)
    found = posterior.predict({"x": torch.zeros(3, 1), "offset": torch.ones(3, 1)})
    assert_close(found, posterior["bias"][:, :, None].expand(-1, -1, 3, -1) + 1)


@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
@pytest.mark.parametrize("batch_size", [None, 2])
def test_a_dict_whose_key_is_named_like_the_one_argument_is_passed_as_the_model_needs(batch_size):
    posterior, _ = random_walk(nn.Linear(1, 1), 9)
    x = torch.randn(3, 1)
    for forward in (lambda model, x: model(x), lambda model, x: model(x["x"])):
        found = posterior.predict({"x": x, "y": x}, forward=forward, batch_size=batch_size)
        assert_close(found, posterior.predict(x))
    with pytest.raises(AttributeError, match="'Tensor' object has no attribute 'typo'"):
        posterior.predict({"x": x}, forward=lambda model, x: x.typo)


def test_lists_beside_the_tensors_of_a_whole_dict_stay_lists():
    def forward(model, batch):
        assert batch["edges"] == [[0], [0, 1]]
        return model(batch["nodes"])

    posterior, _ = random_walk(nn.Linear(1, 1), 2)
    batch = {"nodes": torch.randn(2, 1), "edges": [[0], [0, 1]]}
    assert_close(posterior.predict(batch, forward=forward), posterior.predict(batch["nodes"]))


def test_several_input_tensors_all_reach_the_model():
    posterior, _ = random_walk(nn.Bilinear(2, 3, 1), 3)
    a, b, y = torch.randn(5, 2), torch.randn(5, 3), torch.randn(5)
    whole, noise = posterior.predict((a, b)), tl.likelihoods.Gaussian(1.0)
    for dataset in (TensorDataset(a, b), TensorDataset(a, b, y)):
        assert_close(posterior.predict(DataLoader(dataset, 2)), whole)
        assert_close(posterior.predict(next(iter(DataLoader(dataset, 5)))), whole)
    expected = tl.scores.nll(whole[..., 0], y, noise).item()
    for data in ((a, b, y), [a, b, y], ((a, b), y), TensorDataset(a, b, y)):
        assert posterior.score(data, noise)["nll"] == pytest.approx(expected)


def test_nothing_is_dropped_without_a_word():
    posterior, logits = text_posterior()
    with pytest.warns(tl.SamplerWarning, match="gets the first 1"):
        posterior.predict(TensorDataset(IDS, MASK))
    with pytest.warns(tl.SamplerWarning, match="gets the first 2"):
        assert_close(posterior.predict(TensorDataset(IDS, MASK, LABELS)), logits)
    with pytest.warns(tl.SamplerWarning, match="drop_last"):
        posterior.predict(DataLoader(ROWS, 2, drop_last=True))
    with pytest.raises(TypeError, match=r"\['token_type_ids'\], which the model does not take"):
        posterior.predict({**COLUMNS, "token_type_ids": MASK})
    with pytest.raises(TypeError, match=r"got the dict whole.*model\(batch\['ids'\]\)"):
        random_walk(nn.Embedding(9, 2), 1)[0].predict({"ids": IDS, "labels": LABELS})
    with pytest.raises(TypeError, match="under 'labels'"):
        posterior.score({"input_ids": IDS}, Categorical())
    with pytest.raises(TypeError, match=r"dict of \['a', 'b'\], not a tensor"):
        posterior.predict(IDS, forward=lambda model, x: {"a": x, "b": x})


def test_ragged_outputs_are_padded_and_ignored_labels_are_not_scored():
    posterior, _ = random_walk(nn.Embedding(9, 4), 3)
    rows = [
        {"input": torch.randint(9, (n,)), "labels": torch.randint(4, (n,))} for n in (1, 2, 5, 3)
    ]
    loader, whole = DataLoader(rows, 2, collate_fn=pad), pad(rows)
    logits = posterior.predict(whole)
    logits[:, :, :2, 2:] = torch.nan
    mean, kept = logits.softmax(-1).mean((0, 1)), whole["labels"] != -100
    assert_close(posterior.predict(loader), logits, equal_nan=True)
    assert_close(posterior.predictive(loader, Categorical()).mean, mean, equal_nan=True)
    labels = whole["labels"][kept]
    expected = {
        "nll": F.nll_loss(mean[kept].log(), labels).item(),
        "accuracy": (mean[kept].argmax(-1) == labels).float().mean().item(),
        "ece": tl.scores.calibration_error(mean[kept], labels).item(),
    }
    assert posterior.score(loader, Categorical()) == pytest.approx(expected, abs=1e-6)
    assert tl.scores.accuracy(mean, whole["labels"]) == pytest.approx(expected["accuracy"])


@pytest.mark.parametrize("width", [5, 8], ids=["as wide as there are classes", "wider"])
def test_the_classes_of_an_image_are_found_on_their_axis(width):
    posterior, _ = random_walk(nn.Sequential(nn.Conv2d(3, 5, 1), nn.Upsample(width)), 4)
    x, y = torch.randn(2, 3, 4, 4), torch.randint(5, (2, width, width))
    mean = posterior.predict(x).softmax(3).mean((0, 1))
    for options in ({}, {"class_axis": 1}, {"class_axis": -3}):
        found = posterior.predictive(x, Categorical(), **options)
        assert_close(found.mean, mean)
        assert found.interval.shape == (2, *mean.shape) and found.entropy.shape == y.shape
        nll = posterior.score((x, y), Categorical(), **options)["nll"]
        assert nll == pytest.approx(F.nll_loss(mean.log(), y).item(), rel=1e-5)


def test_a_class_axis_that_does_not_show_is_asked_for():
    posterior, _ = random_walk(nn.Sequential(nn.Linear(2, 6), nn.Unflatten(1, (2, 3))), 2)
    with pytest.warns(tl.SamplerWarning, match="class_axis"):
        posterior.predictive(torch.ones(4, 2), Categorical())
    with pytest.raises(ValueError, match="class_axis must be"):
        posterior.predictive(torch.ones(4, 2), Categorical(), class_axis=0)


def test_a_language_model_of_transformers_is_scored_as_it_scores_itself():
    transformers = pytest.importorskip("transformers")
    config = transformers.GPT2Config(vocab_size=9, n_positions=4, n_embd=8, n_layer=1, n_head=2)
    model = transformers.GPT2LMHeadModel(config).eval()
    model.transformer.wte.requires_grad_(False)
    batch = {"input_ids": IDS, "attention_mask": MASK, "labels": IDS.masked_fill(MASK == 0, -100)}
    ensemble = tl.Ensemble(model, 2, pretrained=True)
    posterior = tl.Posterior(ensemble)
    posterior.collect()
    expected, outputs = model(**batch), ensemble(**batch)
    found = posterior.score(transformers.BatchEncoding(batch), Categorical(), batch_size=4)
    assert found["nll"] == pytest.approx(expected.loss.item(), rel=1e-5)
    assert_close(outputs.loss, expected.loss.expand(2))
    assert list(map(type, outputs.values())) == list(map(type, expected.values()))
