"""The mark by which a sampler learns that a parameter has a leading axis of chains."""

from torch import Tensor

_ATTRIBUTE = "_lenkf_chains"


def mark_chains(parameter: Tensor, chains: int) -> None:
    """Record on `parameter` that its leading axis holds `chains` independent chains."""
    setattr(parameter, _ATTRIBUTE, chains)


def marked_chains(parameter: Tensor) -> int | None:
    """The number of chains recorded by `mark_chains`, or None for an ordinary parameter."""
    return getattr(parameter, _ATTRIBUTE, None)
