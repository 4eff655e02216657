import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

os.environ["TORCH_LENKF_OFFLINE"] = "1"
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seed_torch():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCH_LENKF_DATA", default))
    if not (folder / "posteriordb").is_dir():
        pytest.skip("the real data sets are absent: point TORCH_LENKF_DATA at them")
    return folder


@pytest.fixture
def run_experiment(tmp_path):
    """Runs a recipe in this process, with an empty data folder, and returns its Report."""
    from hydra import compose, initialize_config_module

    from torch_lenkf.recipes import cli

    def run(name, *overrides):
        cli.register_resolvers()
        output_dir = tmp_path / f"run-{len(list(tmp_path.glob('run-*')))}"
        defaults = [f"name={name}", "scale=tiny", f"data_dir='{tmp_path / 'data'}'"]
        overrides = [f"experiment={name}", f"output_dir='{output_dir}'", *defaults, *overrides]
        with initialize_config_module("torch_lenkf.conf", version_base="1.3"):
            config = compose("config", overrides)
        return cli.run_recipe(config, output_dir)

    return run
