import json

import pytest
from omegaconf import OmegaConf

from torch_lenkf.recipes import cli


@pytest.mark.parametrize("name", cli.experiments())
def test_a_tiny_run_writes_metrics_figures_and_its_configuration(name, run_experiment, capsys):
    folder = run_experiment(name).output_dir
    metrics = json.loads((folder / "metrics.json").read_text("utf-8"))
    assert metrics["experiment"] == name and metrics["data"] and metrics["results"]
    table = capsys.readouterr().out
    for method, figures in metrics["results"].items():
        assert figures["seconds"] >= 0 and len(figures) > 1
        assert method in table
    assert OmegaConf.load(folder / "config.yaml").scale == "tiny"
    assert list(folder.glob("*.png")) or name == "tabular_predict"
