"""The wheel holds the whole product, and runs away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
HOMES = {"torch_lenkf": "torch_lenkf", "recipes": "torch_lenkf/recipes", "conf": "torch_lenkf/conf"}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    # Built from a copy, because setuptools leaves files behind and would pack stale ones.
    source = tmp_path_factory.mktemp("source")
    for folder in HOMES:
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    subprocess.run(build, cwd=source, check=True, capture_output=True)
    return zipfile.ZipFile(next((source / "dist").glob("*.whl")))


def test_the_wheel_holds_every_source_file(wheel):
    expected = {
        f"{home}/{path.relative_to(ROOT / folder).as_posix()}"
        for folder, home in HOMES.items()
        for path in (ROOT / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
    }
    assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected


def test_the_default_recipe_runs_from_the_wheel_without_the_extras(wheel, tmp_path):
    wheel.extractall(tmp_path / "site")
    script = """
import sys
sys.modules.update(dict.fromkeys(["torchvision", "pandas", "netCDF4", "mlxtend", "arviz"]))
from torch_lenkf.recipes import cli
assert "site" in cli.__file__, cli.__file__
cli.main()
"""
    # An unpacked wheel has no compiled kernels yet, and other tests cover those.
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site"), "TORCH_LENKF_FUSED": "0"}
    command = [sys.executable, "-c", script, "scale=tiny", "output_dir=out"]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "out" / "metrics.json").exists()
