"""A network of 50 hidden units on three UCI sets, sampled by tl.sample with no tuning."""

import math
import warnings

import torch
from omegaconf import DictConfig
from torch import Tensor, nn

import torch_lenkf as tl
from torch_lenkf.errors import require_count

from .data import uci
from .plots.uci_regression import Predictions, prediction_figure
from .report import Report

# Tuned MC dropout, from the repository of Gal and Ghahramani (2016) that also holds the splits.
MC_DROPOUT = {"concrete": -2.93, "energy": -1.21, "power-plant": -2.80}


class Network(nn.Module):
    """One hidden layer and a noise scale, both in the standard units of the training rows."""

    def __init__(self, train: Tensor, hidden: int) -> None:
        super().__init__()
        self.center, self.scale = train.mean(0), train.std(0).where(train.std(0) > 0, 1.0)
        inputs = train.shape[1] - 1
        self.layers = nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, 1))
        self.log_noise = nn.Parameter(torch.tensor(-1.0))

    def standardise(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs and targets of a table, in standard units."""
        standard = (table - self.center) / self.scale
        return standard[:, :-1].contiguous(), standard[:, -1].contiguous()

    def forward(self, inputs: Tensor) -> Tensor:
        """The target's mean in its own units, from inputs in standard units."""
        return self.center[-1] + self.scale[-1] * self.layers(inputs)[:, 0]


def loss(model: Network, batch: tuple[Tensor, Tensor]) -> Tensor:
    """The mean negative log-likelihood of standardised rows."""
    inputs, targets = batch
    squared_error = (model.layers(inputs)[:, 0] - targets).square().mean()
    return squared_error * (-2 * model.log_noise).exp() / 2 + model.log_noise


def run(config: DictConfig, report: Report) -> None:
    """Score every split of every set, and report the means."""
    require_count("hidden", config.hidden)
    require_count("splits", config.splits)
    if config.splits > uci.SPLITS:
        raise ValueError(f"there are {uci.SPLITS} standard splits, not {config.splits}")
    names = [config.datasets] if isinstance(config.datasets, str) else list(config.datasets)
    if not names:
        raise ValueError(f"datasets is empty: choose from {', '.join(uci.SHAPES)}")
    sets = {name: uci.load(report.data_dir, name, config.splits) for name in names}
    _describe(sets, config.splits, report)

    examples: dict[str, Predictions] = {}
    for name, data in sets.items():
        with report.method(name) as metrics:
            splits = []
            for number in report.progress(range(config.splits), name):
                scores, predictions = _score_split(*data.split(number), config)
                report.note(
                    f"{name}, split {number}: log-likelihood {scores['log_likelihood']:.3f}"
                )
                splits.append(scores)
                examples.setdefault(name, predictions)
            metrics.update(_averages(splits))
        if not data.stand_in:
            report.paper(name, log_likelihood=MC_DROPOUT[name])
    report.figure("predictions", prediction_figure(examples))


def _describe(sets: dict[str, uci.RegressionSet], splits: int, report: Report) -> None:
    absent = [name for name, data in sets.items() if data.stand_in]
    description = f"UCI {', '.join(sets)}; {splits} of the {uci.SPLITS} standard splits"
    if absent:
        description += f"; simulated rows for {', '.join(absent)}, not in {report.data_dir / 'uci'}"
    report.data(description, stand_in=bool(absent))
    if len(absent) < len(sets):
        report.note("The published figures are tuned MC dropout's, averaged over all 20 splits.")


def _score_split(
    train: Tensor, test: Tensor, config: DictConfig
) -> tuple[dict[str, float], Predictions]:
    model = Network(train, config.hidden)
    prior = {"layers": tl.priors.Normal(config.prior_std), "log_noise": tl.priors.Normal(2.5)}
    with warnings.catch_warnings():
        # The table shows the verdict's figures, in place of a warning for every split.
        warnings.simplefilter("ignore", tl.SamplerWarning)
        posterior = tl.sample(
            model, loss, model.standardise(train), prior, progress=False, **config.sample
        )
    verdict = tl.Verdict.of(posterior)
    if verdict.interrupted:
        raise KeyboardInterrupt

    inputs, targets = model.standardise(test)[0], test[:, -1]
    noise = model.scale[-1] * posterior["log_noise"].exp()
    likelihood = tl.likelihoods.Gaussian(noise[:, :, None].square())
    scores = posterior.score((inputs, targets), likelihood)
    figures = {
        "rmse": scores["rmse"],
        "log_likelihood": -scores["nll"],
        "coverage": scores["coverage"],
        "r_hat": verdict.r_hat,
        "ess": verdict.ess,
    }
    predictive = posterior.predictive(inputs, likelihood)
    assert predictive.observation_interval is not None
    return figures, Predictions(targets, predictive.mean, predictive.observation_interval)


def _averages(splits: list[dict[str, float]]) -> dict[str, float]:
    columns = {name: torch.tensor([scores[name] for scores in splits]) for name in splits[0]}
    averages = {name: column.mean().item() for name, column in columns.items()}
    if len(splits) > 1:
        spread = columns["log_likelihood"].std().item()
        averages["log_likelihood_error"] = spread / math.sqrt(len(splits))
    return averages
