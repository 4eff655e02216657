import warnings

import pytest

import torch_lenkf as tl


@pytest.fixture(autouse=True)
def _no_false_alarms(tmp_path, monkeypatch):
    """A `SamplerWarning` that a test does not expect fails it. Lightning's advice is dropped."""
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        warnings.simplefilter("error", tl.SamplerWarning)
        yield
