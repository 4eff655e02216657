"""Turning tensors, datasets and loaders into batches of a model's arguments."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from torch import Generator, Tensor
from torch.utils.data import DataLoader, Dataset

from torch_lenkf.errors import require_count

_DATASET_BATCH_SIZE = 256


class Batch(NamedTuple):
    """The positional arguments of one forward pass, and the targets if there are any."""

    inputs: tuple[Any, ...]
    targets: Any = None

    @property
    def rows(self) -> int | None:
        """The length of the first axis, if all inputs are tensors that share it."""
        if not all(isinstance(value, Tensor) and value.ndim > 0 for value in self.inputs):
            return None
        lengths = {len(value) for value in self.inputs}
        return lengths.pop() if len(lengths) == 1 else None

    def split(self, size: int) -> Iterator["Batch"]:
        """Batches of at most `size` rows."""
        rows = self.rows
        if rows is None:
            raise ValueError("batch_size needs inputs that are tensors with the same first axis")
        if self.targets is not None and len(self.targets) != rows:
            raise ValueError(f"there are {rows} inputs and {len(self.targets)} targets")
        for start in range(0, max(rows, 1), size):
            part = slice(start, start + size)
            targets = None if self.targets is None else self.targets[part]
            yield Batch(tuple(value[part] for value in self.inputs), targets)


def batches(data: Any, batch_size: int | None, *, labelled: bool = False) -> Iterator[Batch]:
    """Batches of `data`: inputs, a pair `(inputs, targets)` if labelled, a dataset or a loader."""
    if batch_size is not None:
        require_count("batch_size", batch_size)
    if isinstance(data, Dataset):
        # Without a generator of its own, a loader would advance torch's global one.
        data = DataLoader(data, batch_size or _DATASET_BATCH_SIZE, generator=Generator())
        batch_size = None
    found: Iterable[Batch]
    if isinstance(data, Tensor | tuple | Mapping):
        found = [_unpack(data, labelled) if labelled else Batch(_arguments(data))]
    elif isinstance(data, Iterable) and not isinstance(data, str) and not hasattr(data, "shape"):
        found = (_unpack(item, labelled) for item in data)
    else:
        raise TypeError(
            f"expected a tensor, a tuple of tensors or a DataLoader, got a {type(data).__name__}: "
            "convert arrays with torch.as_tensor"
        )
    empty = True
    for batch in found:
        empty = False
        yield from [batch] if batch_size is None else batch.split(batch_size)
    if empty:
        raise ValueError("the loader gave no batches")


def _unpack(item: Any, labelled: bool) -> Batch:
    sequence = isinstance(item, tuple | list)
    if not labelled:
        return Batch(_arguments(item[0] if sequence else item))
    if not sequence or len(item) != 2 or not isinstance(item[1], Tensor):
        raise TypeError("scoring needs a pair (inputs, targets), or a loader of such pairs")
    return Batch(_arguments(item[0]), item[1])


def _arguments(inputs: Any) -> tuple[Any, ...]:
    return tuple(inputs) if isinstance(inputs, tuple | list) else (inputs,)
