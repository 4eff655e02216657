"""The general routes: run code written for one module on all its chains, by vmap or in a loop."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten

from torch_lenkf.ensemble.inspection import AttributeWatch, suits_vmap
from torch_lenkf.ensemble.slots import Slots, State

_PLAIN = (type(None), bool, int, float, str)


class ChainRunner:
    """Runs functions of a module whose parameters and buffers have a leading chain axis.

    While a function runs, the module holds one chain's tensors and so looks ordinary.
    """

    def __init__(self, module: nn.Module, size: int, vectorize: bool) -> None:
        self.module = module
        self.size = size
        self.vectorize = vectorize
        self.slots = Slots(module)
        self.route: str | None = None
        # Dropout, BatchNorm and the like take other code in each mode, so each is tried apart.
        self._modes_that_loop: set[bool] = set()

    def run(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        *,
        per_member: bool = False,
        vectorize: bool = True,
    ) -> Any:
        """Return `function(*args, **kwargs)` of every chain, each tensor in it stacked."""
        call = _Call(function, args, kwargs, per_member, self.slots)
        mode = self.module.training
        may_vmap = vectorize and self.vectorize and mode not in self._modes_that_loop
        if not (may_vmap and suits_vmap(self.module)):
            return self._loop(call)

        watch = AttributeWatch(self.module)
        random_state = torch.get_rng_state()
        try:
            return self._vmap(call, watch)
        except Exception:
            # Whether vmap or the user's code is at fault, the loop will tell: it raises the
            # error that the module raises alone, or none.
            watch.undo()
            call.frames.clear()
            torch.set_rng_state(random_state)
        outputs = self._loop(call)
        self._modes_that_loop.add(mode)
        return outputs

    def _vmap(self, call: "_Call", watch: AttributeWatch) -> Any:
        # The last argument gives vmap its size even if the module has no tensors at all.
        mapped = torch.vmap(
            lambda state, tensors, _: call(state, tensors),
            in_dims=(0, 0 if call.per_member else None, 0),
            randomness="different",
        )
        outputs, buffers = mapped(self.slots.read(), call.tensors, torch.empty(self.size))
        if watch.leaked():
            raise RuntimeError("the module keeps tensors from its forward pass")
        self._store(buffers)
        self.route = "vmap"
        return call.rebuild([output.contiguous() for output in outputs])

    def _loop(self, call: "_Call") -> Any:
        # One unbind has one backward node; indexing would fill a whole stack for each chain.
        members = {name: stack.unbind() for name, stack in self.slots.read().items()}
        results = []
        for chain in range(self.size):
            state = {name: tensors[chain] for name, tensors in members.items()}
            inputs = [tensor[chain] for tensor in call.tensors] if call.per_member else call.tensors
            results.append(call(state, inputs))
        outputs, buffers = zip(*results, strict=True)
        self._store({name: torch.stack([one[name] for one in buffers]) for name in buffers[0]})
        self.route = "loop"
        return call.rebuild([_stack(column) for column in zip(*outputs, strict=False)])

    def _store(self, buffers: State) -> None:
        for name, value in buffers.items():
            stack = self.slots.get(name)
            if stack.shape == value.shape and not stack.is_inference():
                stack.copy_(value.detach())
            else:
                self.slots.write({name: value.detach().clone()})


class _Call:
    """One call, as a function from a chain's tensors to a flat list of tensors, as vmap needs."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        per_member: bool,
        slots: Slots,
    ) -> None:
        self.function = function
        self.per_member = per_member
        self.slots = slots
        self.tensors, self._inputs = _split((args, kwargs))
        self.frames: list[_Frame] = []

    def __call__(self, state: State, tensors: list[Tensor]) -> tuple[list[Tensor], State]:
        # Inputs and buffers are copied because layers write into them. No chain may see
        # another's writes, nor the loop those of a vmap that failed half way.
        args, kwargs = _join([tensor.clone() for tensor in tensors], self._inputs)
        buffers = {name: state[name].clone() for name in self.slots.buffer_names}
        with self.slots.running(state | buffers):
            outputs, frame = _split(self.function(*args, **kwargs))
            buffers = {name: self.slots.get(name) for name in buffers}
        _require_stackable(frame)
        self.frames.append(frame)
        return outputs, buffers

    def rebuild(self, tensors: list[Tensor]) -> Any:
        """Put the stacked tensors back in the tuples and dicts that the function returned."""
        _, structure = self.frames[0]
        if any(other != structure for _, other in self.frames):
            raise ValueError("the chains returned differently nested outputs; make them all alike")
        columns = zip(*(leaves for leaves, _ in self.frames), strict=True)
        return _join(tensors, ([_merge(column) for column in columns], structure))


# A nest of tuples, lists and dicts with its tensors taken out and `Tensor` in their place.
_Frame = tuple[list[Any], TreeSpec]


def _split(nest: Any) -> tuple[list[Tensor], _Frame]:
    leaves, structure = tree_flatten(nest)
    tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
    return tensors, ([Tensor if isinstance(leaf, Tensor) else leaf for leaf in leaves], structure)


def _join(tensors: list[Tensor], frame: _Frame) -> Any:
    leaves, structure = frame
    remaining = iter(tensors)
    return tree_unflatten(
        [next(remaining) if leaf is Tensor else leaf for leaf in leaves], structure
    )


def _require_stackable(frame: _Frame) -> None:
    for leaf in frame[0]:
        if leaf is not Tensor and not isinstance(leaf, _PLAIN):
            raise TypeError(
                f"the module returned a {type(leaf).__name__}, which cannot be stacked over "
                "chains; return tensors, alone or in tuples, lists and dicts"
            )


def _merge(values: tuple[Any, ...]) -> Any:
    """Return what all chains returned in one place, or a tensor of numbers if they differ."""
    if all(value == values[0] for value in values):
        return values[0]
    if all(isinstance(value, int | float) for value in values):
        return torch.tensor(values)
    raise ValueError(f"the chains returned {values} in one place, which cannot be stacked")


def _stack(tensors: tuple[Tensor, ...]) -> Tensor:
    shapes = {tuple(tensor.shape) for tensor in tensors}
    if len(shapes) > 1:
        raise ValueError(
            f"the chains returned tensors of different shapes, {sorted(shapes)}, which cannot be "
            "stacked; pad them to one shape"
        )
    return torch.stack(tensors)
