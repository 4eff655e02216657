"""Any module as several chains that share one forward pass."""

from torch_lenkf.ensemble.module import Ensemble

__all__ = ["Ensemble"]
