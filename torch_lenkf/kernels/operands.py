"""The tensors that one call of a rule works on."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


class Operands(NamedTuple):
    """Parallel lists of contiguous tensors in single or double precision.

    Attributes:
        values: The coordinates to move.
        gradients: Their gradients, which are only read.
        slots: For each piece of state that the rule keeps, one tensor a value.
        labels: For each value, the number that selects its noise.
        chains: The length of every tensor's leading axis, or 1.
        centres: For each value, the point that the prior pulls it to. With none, that is zero.
    """

    values: list[Tensor]
    gradients: list[Tensor]
    slots: list[list[Tensor]]
    labels: list[int]
    chains: int
    centres: Sequence[Tensor] = ()

    def select(self, positions: Sequence[int]) -> "Operands":
        """The same lists, cut down to `positions`."""
        return Operands(
            [self.values[i] for i in positions],
            [self.gradients[i] for i in positions],
            [[slot[i] for i in positions] for slot in self.slots],
            [self.labels[i] for i in positions],
            self.chains,
            [self.centres[i] for i in positions] if self.centres else (),
        )
