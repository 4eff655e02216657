"""The kernel in processes that are set up awkwardly."""

import json
import os
import subprocess
import sys

import pytest
import torch

import torch_lenkf as tl

STEP = """
import json, torch, torch_lenkf as tl

def step(size=1000):
    parameter = torch.nn.Parameter(torch.zeros(size))
    parameter.grad = torch.ones(size)
    tl.SGLD([parameter], lr=0.1, num_data=3, seed=5).step()
    return parameter[:1000].tolist()
"""


def run(script, **environment):
    command = [sys.executable, "-c", script]
    result = subprocess.run(
        command, env={**os.environ, **environment}, capture_output=True, text=True, timeout=400
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout), result.stderr


@pytest.fixture(scope="module")
def expected():
    parameter = torch.nn.Parameter(torch.zeros(1000))
    parameter.grad = torch.ones(1000)
    tl.SGLD([parameter], lr=0.1, num_data=3, seed=5).step()
    return parameter.tolist()


def test_without_numba_the_same_chain_runs_with_a_warning(expected):
    values, errors = run(f"import sys; sys.modules['numba'] = None{STEP}print(json.dumps(step()))")
    assert values == pytest.approx(expected, abs=1e-5)
    assert "numba failed to load" in errors


def test_a_cache_that_cannot_be_written_is_no_obstacle(monkeypatch):
    import numba
    from numba.core import caching

    from torch_lenkf.kernels.compiler import compile_loop

    def refuse(self):
        raise PermissionError("read-only file system")

    def double(x):
        return 2 * x

    # File modes do not bind root, so the refusal is put where numba probes each folder.
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert compile_loop(double, "double", numba.int64(numba.int64))(4) == 8


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_forked_dataloader_workers_run_beside_the_threaded_kernel(expected):
    script = f"""{STEP}
torch.set_num_threads(2)
results = [step(300_000)]
loader = torch.utils.data.DataLoader(
    range(2), num_workers=1, collate_fn=lambda _: step(300_000), multiprocessing_context="fork"
)
for from_worker in loader:
    results += [from_worker, step(300_000)]
print(json.dumps(results))
"""
    results, _ = run(script, OMP_NUM_THREADS="2")
    assert results == [expected] * 5


def test_importing_the_package_loads_no_heavy_library():
    script = """
import json, sys, torch_lenkf as tl
tl.SGLD, tl.AdL, tl.LEnKF, tl.Posterior, tl.Ensemble, tl.priors, tl.filters, tl.flows, tl.sample
print(json.dumps(sorted(sys.modules.keys() & {"lightning", "hydra", "matplotlib", "numba"})))
"""
    assert run(script)[0] == []
