"""A user's data as rows, from which batches are cut without collating them one by one."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.data import Dataset, IterableDataset, TensorDataset, default_collate

Data = Dataset | Sequence[Tensor] | Tensor
Loss = Callable[[Any, Any], Tensor]

# A Dataset up to this size is read once and then served from memory.
_CACHE_BYTES = 2**29


class Rows:
    """Serves batches of a `Dataset` or of a tuple of tensors, shaped as a DataLoader's are.

    Attributes:
        device: Where batches go. None leaves them where the data is.
        dtype: What floating-point columns are converted to. None leaves them as they are.
    """

    def __init__(self, data: Data, device: torch.device | None = None) -> None:
        self.device = device
        self.dtype: torch.dtype | None = None
        self._dataset: Any = None
        self._tensors: Any = None
        if isinstance(data, Tensor):
            self._count = _common_length([data])
            self._tensors = data
        elif type(data) is TensorDataset or _is_columns(data):
            self._tensors = tuple(getattr(data, "tensors", data))  # type: ignore[arg-type]
            self._count = _common_length(self._tensors)
        else:
            self._count = _dataset_length(data)
            self._dataset = data
            self._cache_if_small()

    def __len__(self) -> int:
        return self._count

    def take(self, index: Tensor | slice) -> Any:
        """The batch of the rows at `index`."""
        if type(self._tensors) is tuple:
            return tuple(self._cut(column, index) for column in self._tensors)
        if self._tensors is not None:
            return tree_map_only(Tensor, lambda column: self._cut(column, index), self._tensors)
        numbers = range(self._count)[index] if isinstance(index, slice) else index.tolist()
        batch = default_collate([self._dataset[number] for number in numbers])
        return tree_map_only(Tensor, self._convert, batch)

    def chunks(self, size: int) -> Iterator[tuple[Any, float]]:
        """All rows in order, as batches of at most `size`, each with its share of the data."""
        for start in range(0, self._count, size):
            stop = min(start + size, self._count)
            yield self.take(slice(start, stop)), (stop - start) / self._count

    def _cut(self, column: Tensor, index: Tensor | slice) -> Tensor:
        if isinstance(index, slice):
            return self._convert(column.detach()[index])
        return self._convert(column.detach().index_select(0, index.to(column.device)))

    def _convert(self, column: Tensor) -> Tensor:
        return column.to(self.device, self.dtype if column.is_floating_point() else None)

    def _cache_if_small(self) -> None:
        leaves = tree_leaves(self.take(slice(0, 1)))
        if not all(isinstance(leaf, Tensor) for leaf in leaves):
            return
        if self._count * sum(leaf.nbytes for leaf in leaves) <= _CACHE_BYTES:
            self._tensors = default_collate([self._dataset[row] for row in range(self._count)])


def require_model_and_loss(model: Any, loss: Any) -> None:
    """Refuse what cannot be called as `loss(model, batch)`."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    if not callable(loss):
        raise TypeError(f"loss must be a function loss(model, batch), got {type(loss).__name__}")


def require_scalar_loss(value: Any) -> None:
    """Refuse a loss that is not one number."""
    if not isinstance(value, Tensor) or value.numel() != 1:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(
            "loss(model, batch) must return the mean negative log-likelihood of the batch as a "
            f"scalar tensor, got {found}"
        )


def _is_columns(data: Any) -> bool:
    return isinstance(data, tuple | list) and all(isinstance(item, Tensor) for item in data)


def _common_length(columns: Sequence[Tensor]) -> int:
    lengths = [len(column) if column.ndim else 0 for column in columns]
    if len(set(lengths)) > 1:
        raise ValueError(f"the tensors in data must have equally many rows, got {lengths}")
    if not any(lengths):
        raise ValueError("data has no rows")
    return lengths[0]


def _dataset_length(data: Any) -> int:
    if not isinstance(data, Dataset) or isinstance(data, IterableDataset):
        raise TypeError(
            "data must be a tuple of tensors or a Dataset with a length (of a DataLoader, pass "
            f"its .dataset; of arrays, torch.as_tensor of each), got {type(data).__name__}"
        )
    length = len(data)  # type: ignore[arg-type]
    if length == 0:
        raise ValueError("data has no rows")
    return length
