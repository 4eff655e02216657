"""A traced computation, ready to be tied to tensors and run."""

from collections.abc import Hashable
from enum import Enum, auto

import numpy as np
import torch

from torch_lenkf.kernels.tape.format import INSTRUCTION, STRIDE, Op
from torch_lenkf.kernels.tracing.graph import Graph, NotCompilableError
from torch_lenkf.kernels.tracing.registers import RegisterLayout

# A weight that is transformed before its layer uses it would be worked out anew for each row.
_MOST_LOOSE_PARAMETERS = 1024
# What an operation on one row costs, in multiplications of a matrix product.
_OPERATION_COST = 4


class Role(Enum):
    """How a tape indexes a tensor."""

    PARAMETER = auto()  # [chains, ...]
    GRADIENT = auto()  # [chains, ...]
    DATA = auto()  # [rows of the data, ...]
    OWN = auto()  # [chains, rows of the batch, ...]


class Program:
    """The parts of a `Tape` that do not depend on where its tensors lie.

    Attributes:
        tensors: The role and the name of each tensor.
        cost: The work for one chain and one row, in multiplications.
    """

    def __init__(
        self, graph: Graph, tensors: list[tuple[Role, Hashable]], dtype: torch.dtype
    ) -> None:
        self.tensors, self.dtype = tensors, dtype
        layout = RegisterLayout(graph)
        self.instructions = np.array(layout.instructions, INSTRUCTION)
        self.inputs = np.array(layout.inputs, INSTRUCTION)
        self.lists = np.array(layout.lists, np.int64)
        self._constants, self._size = layout.constants, layout.size
        code = self.instructions
        self.cost = int((code["results"] * code["operands"]).sum()) + _OPERATION_COST * len(code)
        if (code["op"] == Op.BROADCAST).sum() > _MOST_LOOSE_PARAMETERS:
            raise NotCompilableError("many parameters are used outside dense layers")

    def new_registers(self) -> np.ndarray:
        """Registers for one thread. Torch's memory is aligned to the cache's lines."""
        registers = torch.zeros(self._size, dtype=self.dtype, device="cpu").numpy()
        with np.errstate(over="ignore"):
            for start, value in self._constants.items():
                registers[start : start + STRIDE] = value
        return registers
