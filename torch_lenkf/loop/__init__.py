"""A sampler's whole loop, in compiled code where that is possible."""

from torch_lenkf.loop.running import run_sampler

__all__ = ["run_sampler"]
