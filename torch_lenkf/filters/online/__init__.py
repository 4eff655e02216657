"""Online learning of a recurrent network."""

from torch_lenkf.filters.online.learner import OnlineRNN

__all__ = ["OnlineRNN"]
