"""The `torch-lenkf` command, as a user types it."""

import subprocess
import sys

import pytest

from torch_lenkf.recipes import cli


def command(folder, *arguments):
    script = "from torch_lenkf.recipes.cli import main; main()"
    return subprocess.run(
        [sys.executable, "-c", script, *arguments], cwd=folder, capture_output=True, text=True
    )


def test_help_lists_the_experiments(tmp_path):
    result = command(tmp_path, "--help")
    assert result.returncode == 0
    assert all(f"  {name} " in result.stdout for name in cli.experiments())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["experiment=mnist"], "mnist_logistic"),
        (["scale=huge"], "'quick', 'paper'"),
        (["sede=1"], "sede"),
        (["seed=-1"], "seed"),
        (["output_dir=a(b"], "quotes"),
        (["experiment=minibatch_bias", "methods=[adam]"], "'adam'"),
    ],
)
def test_a_mistake_gives_one_line_and_a_failing_status(tmp_path, arguments, cause):
    result = command(tmp_path, *arguments)
    assert result.returncode == 2
    (line,) = result.stderr.splitlines()
    assert line.startswith("torch-lenkf: error:") and cause in line
