"""The model of the tabular recipes, and the description that is stored with its draws."""

from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, distributions, nn

import torch_lenkf as tl
from torch_lenkf.errors import require_version

from ..data.table import Note
from .table_features import Feature
from .table_target import Target

VERSION = 1
# Floors of a regression's noise sd, in standard units. The columns may give the target exactly,
# and with hardly more rows than inputs they always can, which then says nothing about the noise.
_LEAST_NOISE, _LEAST_NOISE_OF_FEW_ROWS = 1e-5, 0.1
_SPARE_ROWS = 4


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
        least_noise: The floor of a regression's noise sd, as a share of `scale`.
    """

    target: Target
    features: list[Feature]
    columns: list[str]
    missing: list[str]
    hidden: list[int]
    offset: float = 0.0
    scale: float = 1.0
    least_noise: float = _LEAST_NOISE

    @property
    def inputs(self) -> int:
        """The number of the model's inputs."""
        return sum(len(feature.labels) for feature in self.features)

    def noise_sd(self, log_noise: Tensor) -> Tensor:
        """A regression's noise, in the target's units."""
        return self.scale * ((2 * log_noise).exp() + self.least_noise**2).sqrt()

    def fit_scales(self, targets: Tensor, note: Note) -> None:
        """Set `offset`, `scale` and `least_noise` from the training targets."""
        if self.target.task == "regression":
            self.offset, self.scale = float(targets.mean()), float(targets.std())
            if len(targets) < self.inputs + _SPARE_ROWS:
                self.least_noise = _LEAST_NOISE_OF_FEW_ROWS
                note(
                    f"{len(targets)} rows are few for {self.inputs} input(s), so the noise is "
                    f"taken to be at least {self.least_noise:.0%} of the target's sd."
                )
        elif self.target.task == "counts":
            self.offset = float(targets.mean().log())


class TableModel(nn.Module):
    """Gives a regression's mean, the logarithm of a count's mean, or the classes' logits."""

    def __init__(self, description: Description) -> None:
        super().__init__()
        self.task, self.classes = description.target.task, len(description.target.classes)
        self.offset, self.scale = description.offset, description.scale
        self.noise_sd = description.noise_sd
        widths = [description.inputs, *description.hidden, self.classes if self.classes > 2 else 1]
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

    def prior(self, std: float, rows: int) -> dict[str, Any]:
        """Normal priors. In a network, or with few rows, a layer's inputs share `std` between them.

        Otherwise the weights that the data leaves free would add up to absurd predictions.
        """
        priors = {} if self.task == "classification" else {"log_noise": tl.priors.Normal(2.5)}
        for index, layer in enumerate(self.layers):
            if isinstance(layer, nn.Linear):
                shared = len(self.layers) > 1 or rows < 2 * layer.in_features
                spread = std / layer.in_features**0.5 if shared else std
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
        law = distributions.Normal(outputs, model.noise_sd(model.log_noise), validate_args=False)
    else:
        shape, logits = (-model.log_noise).exp(), outputs + model.log_noise
        law = distributions.NegativeBinomial(shape, logits=logits, validate_args=False)
    return -law.log_prob(targets).mean()


def likelihood(posterior: tl.Posterior, description: Description) -> tl.likelihoods.Likelihood:
    """The law of an observation, with each draw's own noise."""
    if description.target.task == "classification":
        return tl.likelihoods.Categorical()
    log_noise = posterior["log_noise"][:, :, None]
    if description.target.task == "counts":
        return tl.likelihoods.NegativeBinomial(log_noise.exp())
    return tl.likelihoods.Gaussian(description.noise_sd(log_noise).square())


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
