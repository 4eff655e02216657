"""The model of the tabular recipes, and the description that is stored with its draws."""

from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, distributions, nn

import torch_lenkf as tl
from torch_lenkf.errors import require_version

from .table_features import Feature
from .table_target import Target

VERSION = 1


@dataclass
class Description:
    """All that is needed to build the model again, and to read new rows for it.

    Attributes:
        target: The column to predict.
        features: The columns to predict from.
        columns: All columns of the fitted file, in order.
        missing: The user's own marks for an empty cell.
        hidden: The widths of the hidden layers; none for a linear model.
        offset: The output is `offset + scale * layers(inputs)`, so that the layers work in
            standard units and the output is in the target's own.
        scale: See `offset`.
    """

    target: Target
    features: list[Feature]
    columns: list[str]
    missing: list[str]
    hidden: list[int]
    offset: float = 0.0
    scale: float = 1.0

    def center_on(self, targets: Tensor) -> None:
        """Set `offset` and `scale` from the training targets."""
        if self.target.task == "regression":
            self.offset, self.scale = float(targets.mean()), float(targets.std())
        elif self.target.task == "counts":
            self.offset = float(targets.mean().log())


class TableModel(nn.Module):
    """Gives a regression's mean, the logarithm of a count's mean, or the classes' logits."""

    def __init__(self, description: Description) -> None:
        super().__init__()
        self.task, self.classes = description.target.task, len(description.target.classes)
        self.offset, self.scale = description.offset, description.scale
        inputs = sum(len(feature.labels) for feature in description.features)
        widths = [inputs, *description.hidden, self.classes if self.classes > 2 else 1]
        layers: list[nn.Module] = []
        for before, after in pairwise(widths):
            layers += [nn.Linear(before, after), nn.Tanh()]
        self.layers = nn.Sequential(*layers[:-1])
        if self.task != "classification":
            # The noise sd in standard units, or the dispersion of counts.
            self.log_noise = nn.Parameter(torch.tensor(-1.0))
        self.double()

    def forward(self, inputs: Tensor) -> Tensor:
        """`[rows]`, or `[rows, classes]`."""
        outputs = self.layers(inputs)
        if self.task != "classification":
            return self.offset + self.scale * outputs[..., 0]
        return nn.functional.pad(outputs, (1, 0)) if self.classes == 2 else outputs

    def prior(self, std: float) -> dict[str, Any]:
        """Normal priors. A network's weights get less with more inputs, so that sums stay small."""
        priors = {} if self.task == "classification" else {"log_noise": tl.priors.Normal(2.5)}
        for index, layer in enumerate(self.layers):
            if isinstance(layer, nn.Linear):
                spread = std if len(self.layers) == 1 else std / layer.in_features**0.5
                priors[f"layers.{index}.weight"] = tl.priors.Normal(spread)
                priors[f"layers.{index}.bias"] = tl.priors.Normal(std)
        return priors


def loss(model: TableModel, batch: tuple[Tensor, Tensor]) -> Tensor:
    """The mean negative log-likelihood."""
    inputs, targets = batch
    outputs = model(inputs)
    if model.task == "classification":
        return nn.functional.cross_entropy(outputs, targets.long())
    law: distributions.Distribution
    if model.task == "regression":
        law = distributions.Normal(outputs, model.scale * model.log_noise.exp(), False)
    else:
        shape, logits = (-model.log_noise).exp(), outputs + model.log_noise
        law = distributions.NegativeBinomial(shape, logits=logits, validate_args=False)
    return -law.log_prob(targets).mean()


def likelihood(posterior: tl.Posterior, description: Description) -> tl.likelihoods.Likelihood:
    """The law of an observation, with each draw's own noise."""
    if description.target.task == "classification":
        return tl.likelihoods.Categorical()
    noise = posterior["log_noise"].exp()[:, :, None]
    if description.target.task == "counts":
        return tl.likelihoods.NegativeBinomial(noise)
    return tl.likelihoods.Gaussian((description.scale * noise).square())


def thinned(posterior: tl.Posterior, count: int) -> tl.Posterior:
    """About `count` of the draws in all, evenly spaced."""
    step = max(1, posterior.chains * posterior.draws // count)
    draws = {name: posterior[name][:, ::step] for name in posterior}
    return tl.Posterior.from_draws(draws, posterior.model, posterior.info)


def save(posterior: tl.Posterior, description: Description, folder: Path) -> None:
    """Store the draws with the description."""
    posterior.info["tabular"] = {"version": VERSION, **asdict(description)}
    posterior.save(folder)


def load(path: Path) -> tuple[tl.Posterior, Description]:
    """Open the output folder of a `tabular` run, or the `posterior` folder in it."""
    folder = path / "posterior" if (path / "posterior").is_dir() else path
    fields = tl.Posterior.load(folder).info.get("tabular")
    if not isinstance(fields, dict):
        raise ValueError(f"The posterior in {folder} was not written by experiment=tabular.")
    require_version("table model", fields.pop("version", None), VERSION)
    try:
        fields["target"] = Target(**fields["target"])
        fields["features"] = [Feature(**feature) for feature in fields["features"]]
        description = Description(**fields)
    except (KeyError, TypeError) as error:
        raise ValueError(f"The description of the table in {folder} is damaged: {error}") from None
    return tl.Posterior.load(folder, TableModel(description)), description
