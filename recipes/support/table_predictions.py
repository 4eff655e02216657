"""Predict rows of a table, and write the file and the figures that show the predictions."""

import torch
from omegaconf import DictConfig
from torch import Tensor

import torch_lenkf as tl

from ..data.table import Table
from ..plots import tabular as plots
from ..report import Report
from . import table_model
from .table_model import Description
from .table_output import prediction_columns, write_csv

# More draws than this would slow a long table down, and hardly move its intervals.
_DRAWS = 1000
_PLOTTED_ROWS = 1000


def predict_rows(
    posterior: tl.Posterior,
    description: Description,
    table: Table,
    rows: Tensor,
    data: tuple[Tensor, Tensor],
    config: DictConfig,
    report: Report,
) -> dict[str, float]:
    """Write `predictions.csv` and its plots, and return the scores of the rows with a target.

    `data` holds the inputs and the targets of `rows`; a target that is not known is NaN.
    """
    inputs, targets = data
    target = description.target
    posterior = table_model.thinned(posterior, _DRAWS)
    likelihood = table_model.likelihood(posterior, description)
    predictive = posterior.predictive(inputs, likelihood, level=config.level, seed=config.seed)
    columns = prediction_columns(table, rows.tolist(), target, predictive)
    write_csv(report.output_dir / "predictions.csv", columns)
    if target.task == "classification":
        report.figure("predictions", plots.confidence(predictive, targets))
    else:
        report.figure("predictions", plots.predictions(predictive, targets, target.name))

    known = ~targets.isnan()
    if not known.any():
        return {}
    inputs, targets = inputs[known], targets[known]
    if target.task == "classification":
        figure = tl.plots.calibration(predictive.mean[known], targets, bins=10)
    else:
        generator = torch.Generator().manual_seed(config.seed)
        some = torch.randperm(len(targets), generator=generator)[:_PLOTTED_ROWS]
        simulated = likelihood.sample(posterior.predict(inputs[some]), tl.NoiseStream(config.seed))
        figure = tl.plots.coverage(simulated, targets[some])
    report.figure("calibration", figure)
    return posterior.score((inputs, targets), likelihood, level=config.level, seed=config.seed)
