"""Running a model at every stored draw."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torch_lenkf.ensemble import Ensemble
from torch_lenkf.ensemble.slots import Slots
from torch_lenkf.posterior.models import match_model, unwrap
from torch_lenkf.posterior.stores import Store, Tensors

Forward = Callable[..., Tensor]

# Small models run many draws at once, as an ensemble, within this size of an activation.
_VECTORISED_ELEMENTS = 2**20
_MIN_WIDTH = 4
# In an ensemble these are no quicker than in a loop.
_LOOPED_OPERATIONS = ("conv", "lstm", "gru", "rnn", "attention")


class Evaluator:
    """Computes `forward(model, *inputs)` for all draws, reading a block of them at a time."""

    def __init__(self, model: nn.Module, store: Store, forward: Forward | None = None) -> None:
        assert store.layout is not None
        model = unwrap(model)
        self.model = model.member(0) if isinstance(model, Ensemble) else model
        self.store = store
        self.layout = store.layout
        self.applied = self.model if forward is None else _Applied(self.model, forward)
        self.live, self.stacked = match_model(self.model, store.layout)
        self.device = next(iter(self.live.values())).device

    def __call__(self, inputs: tuple[Any, ...], draws: int | None = None) -> Tensor:
        """The outputs as `[chains, draws, ...]`, for the first `draws` draws or for all."""
        result, start = None, 0

        def place(outputs: Tensor) -> None:
            nonlocal result, start
            if result is None:
                chains, _, *shape = outputs.shape
                result = outputs.new_empty(chains, draws or self.store.draws, *shape)
            result[:, start : start + outputs.shape[1]] = outputs
            start += outputs.shape[1]

        self.stream(inputs, place, draws)
        assert result is not None
        return result

    def stream(
        self, inputs: tuple[Any, ...], take: Callable[[Tensor], None], draws: int | None = None
    ) -> None:
        """Hand the outputs of each block of draws to `take`, as `[chains, some draws, ...]`."""
        inputs = tree_map_only(Tensor, lambda tensor: tensor.to(self.device), inputs)
        names, width = list(self.live), None
        blocks = self.store.blocks(names) if draws is None else [self.store.read(names, 0, draws)]
        with torch.no_grad(), _borrowed(self.applied, self.live.values()):
            for block in blocks:
                size = next(iter(block.values())).shape[1]
                states = {name: self._to_states(name, tensor) for name, tensor in block.items()}
                width = width or self._choose_width(states, inputs)
                outputs = self._run_all(states, inputs, width).unflatten(0, (-1, size))
                take(outputs.transpose(1, 2).flatten(0, 1) if self.stacked else outputs)

    def _to_states(self, name: str, block: Tensor) -> Tensor:
        """Lay `[chains, draws, ...]` out as a list of values that the live tensor can take."""
        if self.stacked:
            block = block.unflatten(0, (-1, self.stacked)).transpose(1, 2)
            if self.live[name].shape == self.layout.entries[name].shape:
                block = block[:, :, 0]
        return block.flatten(0, 1).to(self.live[name])

    def _run_all(self, states: Tensors, inputs: tuple[Any, ...], width: int) -> Tensor:
        count = len(next(iter(states.values())))
        if width == 1:
            return torch.stack([self._run_one(states, index, inputs) for index in range(count)])
        starts = range(0, count, width)
        return torch.cat([self._run_many(states, slice(at, at + width), inputs) for at in starts])

    def _run_one(self, states: Tensors, index: int, inputs: tuple[Any, ...]) -> Tensor:
        _overwrite(self.live.values(), (states[name][index] for name in self.live))
        output = self.applied(*inputs)
        if not isinstance(output, Tensor):
            raise TypeError(
                f"the model returned a {type(output).__name__}, not a tensor: pick the output "
                "you want, as in forward=lambda model, x: model(x)[0]"
            )
        if self.stacked and output.shape[:1] != (self.stacked,):
            raise ValueError(
                f"a model with {self.stacked} chains must return [{self.stacked}, batch, ...], "
                f"got {list(output.shape)}"
            )
        # The output may be a view of a parameter, which the next draw overwrites.
        return output.clone()

    def _run_many(self, states: Tensors, part: slice, inputs: tuple[Any, ...]) -> Tensor:
        names = {id(tensor): name for name, tensor in Slots(self.applied).read().items()}
        state = {names[id(self.live[name])]: tensor[part] for name, tensor in states.items()}
        return Ensemble.from_state(self.applied, state)(*inputs)

    def _choose_width(self, states: Tensors, inputs: tuple[Any, ...]) -> int:
        """How many draws to run at once: one, unless an ensemble is quicker and agrees."""
        count = len(next(iter(states.values())))
        if count < 2 * _MIN_WIDTH:
            return 1
        with _Probe() as probe:
            self._run_one(states, 0, inputs)
        width = _VECTORISED_ELEMENTS // probe.largest
        if probe.looped or width < _MIN_WIDTH:
            return 1
        # A tensor that the model reaches by some other way than its modules' own tables keeps
        # its live value in a copy. Poison the live values, so that this cannot go unnoticed.
        expected = self._run_one(states, count - 1, inputs)
        for tensor in self.live.values():
            if tensor.is_floating_point():
                tensor.data.fill_(torch.nan)
        torch.clear_autocast_cache()
        try:
            found = self._run_many(states, slice(count - 2, count), inputs)[-1]
        except Exception:  # Whatever an ensemble cannot do, the loop can.
            return 1
        return width if agree(found, expected) and not found.isnan().any() else 1


def agree(found: Tensor, expected: Tensor) -> bool:
    """Whether two ways to compute an output gave the same, but for rounding."""
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return False
    return torch.allclose(found, expected, rtol=1e-3, atol=1e-5, equal_nan=True)


class _Applied(nn.Module):
    """A model together with the function that calls it."""

    def __init__(self, model: nn.Module, function: Forward) -> None:
        super().__init__()
        self.model = model
        self.function = function

    def forward(self, *inputs: Any) -> Tensor:
        return self.function(self.model, *inputs)


class _Probe(TorchFunctionMode):
    """Watches a forward pass for its largest tensor, and for operations that suit a loop."""

    largest = 1
    looped = False

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        self.looped |= any(word in name for word in _LOOPED_OPERATIONS)
        if isinstance(result, Tensor):
            self.largest = max(self.largest, result.numel())
        return result


def _overwrite(tensors: Iterable[Tensor], values: Iterable[Tensor]) -> None:
    # Writing through `.data` keeps ties, strides and autograd's version counters as they are.
    for tensor, value in zip(tensors, values, strict=True):
        tensor.data.copy_(value)
    # Autocast would go on using its half-precision copies of the old values.
    torch.clear_autocast_cache()


@contextmanager
def _borrowed(model: nn.Module, tensors: Iterable[Tensor]) -> Iterator[None]:
    """Lend out a model in eval mode, then restore its values, modes and attributes."""
    changing = list({id(tensor): tensor for tensor in [*tensors, *model.buffers()]}.values())
    # Buffers that are broadcast views cannot be written to, by us or by the model.
    changing = [tensor for tensor in changing if tensor.is_contiguous() or all(tensor.stride())]
    values = [tensor.detach().clone() for tensor in changing]
    modules = [(module, module.training, dict(vars(module))) for module in model.modules()]
    try:
        model.eval()
        with Slots(model).holding({}):
            yield
    finally:
        _overwrite(changing, values)
        for module, training, attributes in modules:
            vars(module).clear()
            vars(module).update(attributes)
            module.training = training
