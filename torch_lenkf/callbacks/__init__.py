"""Lightning callbacks: collect a posterior, run several chains, and watch the sampler."""

from torch_lenkf.callbacks.chains import EnsembleChains
from torch_lenkf.callbacks.collector import PosteriorCollector
from torch_lenkf.callbacks.monitor import SamplerMonitor
from torch_lenkf.callbacks.strategy import IndependentChains
from torch_lenkf.callbacks.tempered import TemperedCollector

__all__ = [
    "EnsembleChains",
    "IndependentChains",
    "PosteriorCollector",
    "SamplerMonitor",
    "TemperedCollector",
]
