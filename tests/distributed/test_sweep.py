import json
import subprocess
import sys

import pytest


def test_a_joblib_sweep_gives_each_job_the_results_of_a_run_on_its_own(tmp_path, run_experiment):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    command = [sys.executable, "-c", "from torch_lenkf.recipes.cli import main; main()", "-m"]
    command += ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "output_dir=sweep"]
    command += ["experiment=lorenz96", "scale=tiny", "methods=[enkf]", "seed=0,1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Joblib.Parallel(n_jobs=2" in done.stdout

    files = [tmp_path / "sweep" / job / "metrics.json" for job in "01"]
    first, second = (json.loads(file.read_text())["results"]["enkf"]["rmse"] for file in files)
    alone = run_experiment("lorenz96", "methods=[enkf]", "seed=1").results["enkf"]["rmse"]
    assert second == pytest.approx(float(alone), rel=1e-4)
    assert first != second
