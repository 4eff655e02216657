"""Where draws are kept: the common interface, memory, and several runs side by side."""

import math
import uuid
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

Tensors = dict[str, Tensor]

# Draws are stored and read in blocks. A block bounds the memory that streaming needs.
BLOCK_BYTES = 2**23
BLOCK_DRAWS = 256


@dataclass(frozen=True)
class Entry:
    """One tensor of a draw. Its shape is without the chain and draw axes."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    buffer: bool = False

    def __str__(self) -> str:
        return f"{list(self.shape)} in {self.dtype}"


@dataclass(frozen=True)
class Layout:
    """What every draw of a run consists of."""

    chains: int
    entries: dict[str, Entry]

    @classmethod
    def of(cls, block: Mapping[str, Tensor], buffers: Collection[str] = ()) -> "Layout":
        """The layout of tensors shaped `[chains, draws, ...]`."""
        if not block:
            raise ValueError("a draw needs at least one tensor, and there is none to store")
        first = next(iter(block))
        for name, tensor in block.items():
            if not isinstance(name, str) or not isinstance(tensor, Tensor):
                raise TypeError(f"draws map names to tensors, got {name!r}: {type(tensor)}")
            if tensor.ndim < 2 or len(tensor) == 0:
                raise ValueError(f"{name!r} must be [chains, draws, ...], got {list(tensor.shape)}")
            if tensor.shape[:2] != block[first].shape[:2]:
                raise ValueError(
                    f"all tensors need the same [chains, draws], but {first!r} has "
                    f"{list(block[first].shape[:2])} and {name!r} has {list(tensor.shape[:2])}"
                )
        entries = {
            name: Entry(tuple(tensor.shape[2:]), tensor.dtype, name in buffers)
            for name, tensor in block.items()
        }
        return cls(len(block[first]), entries)

    @property
    def block_draws(self) -> int:
        """How many draws fill a block."""
        sizes = [math.prod(entry.shape) * entry.dtype.itemsize for entry in self.entries.values()]
        return max(1, min(BLOCK_DRAWS, BLOCK_BYTES // max(1, self.chains * sum(sizes))))

    def difference(self, other: "Layout") -> str | None:
        """The first tensor in which two layouts differ, in words."""
        for name in {**self.entries, **other.entries}:
            mine, theirs = self.entries.get(name, "absent"), other.entries.get(name, "absent")
            if str(mine) != str(theirs):
                return f"{name!r} is {mine} in one and {theirs} in the other"
        return None


class Store(ABC):
    """A sequence of draws.

    Attributes:
        run: An identifier that tells this run from all others.
        layout: What a draw consists of; None until the first one.
        draws: The number of draws in each chain.
    """

    def __init__(self) -> None:
        self.run = uuid.uuid4().hex
        self.layout: Layout | None = None
        self.draws = 0

    @abstractmethod
    def read(self, names: Sequence[str], start: int, stop: int) -> Tensors:
        """Draws `start` to `stop` as `[chains, stop - start, ...]`. May share stored memory."""

    @abstractmethod
    def append(self, block: Tensors) -> None:
        """Copy in draws shaped `[chains, draws, ...]`, which must fit the layout."""

    def blocks(self, names: Sequence[str]) -> Iterator[Tensors]:
        """All draws in order, a block at a time."""
        if self.layout is not None:
            size = self.layout.block_draws
            for start in range(0, self.draws, size):
                yield self.read(names, start, min(start + size, self.draws))


def overlaps(sizes: Sequence[int], start: int, stop: int) -> Iterator[tuple[int, int, slice]]:
    """For consecutive blocks that meet `start:stop`: index, first draw, and the part wanted."""
    first = 0
    for index, size in enumerate(sizes):
        if first >= stop:
            return
        if first + size > start:
            yield index, first, slice(max(start - first, 0), min(stop - first, size))
        first += size


def concatenate(parts: Sequence[Tensors], dim: int) -> Tensors:
    """Join blocks along the chain axis (0) or the draw axis (1)."""
    if len(parts) == 1:
        return parts[0]
    return {name: torch.cat([part[name] for part in parts], dim) for name in parts[0]}


class MemoryStore(Store):
    """Draws in preallocated blocks, so that keeping one more never copies the others."""

    def __init__(self) -> None:
        super().__init__()
        self._blocks: list[Tensors] = []
        self._sizes: list[int] = []

    @classmethod
    def wrap(cls, draws: Tensors, buffers: Collection[str] = ()) -> "MemoryStore":
        """A store over finished draws, which are not copied."""
        store = cls()
        store.layout = Layout.of(draws, buffers)
        store.draws = next(iter(draws.values())).shape[1]
        store._blocks = [{name: tensor.detach() for name, tensor in draws.items()}]
        store._sizes = [store.draws]
        return store

    def read(self, names: Sequence[str], start: int, stop: int) -> Tensors:
        """Draws `start` to `stop`, as views where they lie in one block."""
        parts = [
            {name: self._blocks[index][name][:, wanted] for name in names}
            for index, _, wanted in overlaps(self._sizes, start, stop)
        ]
        return concatenate(parts, dim=1)

    def append(self, block: Tensors) -> None:
        """Copy draws into the last block, starting a new one when it is full."""
        for draw in range(next(iter(block.values())).shape[1]):
            if self.draws == sum(self._sizes):
                self._grow()
            position = self.draws - sum(self._sizes[:-1])
            for name, tensor in block.items():
                self._blocks[-1][name][:, position] = tensor[:, draw]
            self.draws += 1

    # A block made under inference mode could not be written to outside it.
    @torch.inference_mode(False)
    def _grow(self) -> None:
        assert self.layout is not None
        leading = (self.layout.chains, self.layout.block_draws)
        block = {}
        for name, entry in self.layout.entries.items():
            device = self._blocks[0][name].device if self._blocks else "cpu"
            block[name] = torch.empty(leading + entry.shape, dtype=entry.dtype, device=device)
        self._blocks.append(block)
        self._sizes.append(self.layout.block_draws)


class JoinedStore(Store):
    """The chains of several runs side by side, up to the length of the shortest."""

    def __init__(self, parts: Sequence[Store]) -> None:
        super().__init__()
        self._parts = list(parts)
        self.draws = min(part.draws for part in parts)
        layouts = [part.layout for part in parts if part.layout is not None]
        for layout in layouts[1:]:
            if difference := layouts[0].difference(layout):
                raise ValueError(f"cannot join posteriors of different models: {difference}")
        if len(layouts) == len(parts):
            self.layout = Layout(sum(layout.chains for layout in layouts), layouts[0].entries)

    def read(self, names: Sequence[str], start: int, stop: int) -> Tensors:
        """Draws `start` to `stop` of every run's chains."""
        return concatenate([part.read(names, start, stop) for part in self._parts], dim=0)

    def append(self, block: Tensors) -> None:
        """Refuse: each run has its own writer."""
        raise ValueError("a joined posterior is read-only: collect into its parts and join again")
