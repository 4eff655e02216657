"""The figures of the recipes that compare a sampler with its baselines."""

from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

import torch_lenkf as tl

from ..report import Report
from ..support.comparison import Fitted
from .style import panels


def write(results: dict[str, Fitted], labels: Tensor, report: Report) -> None:
    """Write the calibration on the test rows, and the course of any temperature search."""
    probabilities = {method: fitted.probabilities for method, fitted in results.items()}
    report.figure("calibration", calibration(probabilities, labels))
    if searches := [history for fitted in results.values() for history in fitted.searches]:
        report.figure("temperature", temperature(searches))


def calibration(probabilities: dict[str, Tensor], labels: Tensor) -> Figure:
    """Accuracy against confidence. Below the diagonal is overconfident."""
    figure, (panel,) = panels()
    panel.plot([0.4, 1], [0.4, 1], color="grey", linewidth=0.8)
    for method, predicted in probabilities.items():
        confidence, correct, share = tl.scores.calibration_curve(predicted, labels, bins=10)
        enough = share * len(labels) >= min(20, len(labels) / 40)
        panel.plot(confidence[enough], correct[enough], marker="o", markersize=3, label=method)
    panel.set(xlabel="confidence", ylabel="accuracy")
    panel.legend(frameon=False)
    return figure


def temperature(searches: list[list[dict[str, Any]]]) -> Figure:
    """Each chain's temperature and held-out losses, check by check. A cross is a fallback."""
    figure, (heat, loss) = panels(1, 2, sharex=True)
    for chain, history in enumerate(searches):
        colour = f"C{chain}"
        kept = [check for check in history if check["kept"]]
        hot = [check for check in history if check["temperature"]]
        heat.plot(*_curve(hot, "temperature"), drawstyle="steps-pre", color=colour)
        heat.plot(*_curve([each for each in hot if not each["kept"]], "temperature"), "kx")
        loss.plot(*_curve(kept, "nll"), ".", color=colour)
        loss.plot(*_curve(kept, "ensemble_nll"), color=colour)
    heat.set(xlabel="step", ylabel="temperature", yscale="log")
    loss.set(xlabel="step", ylabel="held-out negative log-likelihood")
    loss.legend(["each check alone", "their average so far"], frameon=False)
    return figure


def _curve(checks: list[dict[str, Any]], name: str) -> tuple[list[int], list[float]]:
    return [check["step"] for check in checks], [check[name] for check in checks]
