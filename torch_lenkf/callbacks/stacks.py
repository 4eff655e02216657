"""A module that is ordinary most of the time, and holds several chains when it is asked to."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from torch_lenkf.chains import distinct_chains, mark_chains
from torch_lenkf.ensemble.copies import frozen_names
from torch_lenkf.ensemble.routes import ChainRunner
from torch_lenkf.ensemble.sharing import is_shared, plain, settle
from torch_lenkf.ensemble.slots import Slots, State


class Stacks:
    """A `[chains, ...]` tensor for each parameter and buffer of a module.

    The module keeps its own tensors, which show the first chain. A frozen parameter that is the
    same in all chains is an expanded view of the module's own, and `values` may leave it out.

    Attributes:
        tensors: The stacks, by name.
        runner: Runs a function on every chain, while the module holds the stacks.
    """

    def __init__(self, module: nn.Module, size: int, values: State, vectorize: bool) -> None:
        self.module = module
        self.size = size
        slots = Slots(module)
        self.own = slots.read()
        values = {name: self.own[name][None] for name in slots.parameter_names} | values
        self._require_fit(values)
        for name in frozen_names(module):
            if len(distinct := distinct_chains(values[name])) < len(values[name]):
                values[name] = distinct.clone()
        self.tensors = {name: values[name].detach().to(own) for name, own in self.own.items()}
        for name in slots.parameter_names:
            stack = self.tensors[name].expand(size, *self.own[name].shape)
            self.tensors[name] = nn.Parameter(stack, self.own[name].requires_grad)
            settle(self.tensors[name])
            mark_chains(self.tensors[name], self.size)
        with slots.holding(self.tensors):
            self.runner = ChainRunner(module, self.size, vectorize)
        self._is_held = False

    @contextmanager
    def held(self) -> Iterator[None]:
        """Put the stacks in the place of the module's own tensors."""
        if self._is_held:
            yield
            return
        for name, own in self.own.items():
            # Fine-tuning callbacks freeze and thaw the module's own parameters.
            self.tensors[name].requires_grad = own.requires_grad
        self.runner.slots.write(self.tensors)
        self._is_held = True
        try:
            yield
        finally:
            self._is_held = False
            self.tensors = self.runner.slots.read()  # Buffers may have been replaced.
            for name, own in self.own.items():
                own.data = plain(self.tensors[name])[0]
            self.runner.slots.write(self.own)

    def follow_layers(self) -> None:
        """Find the tensors' places anew, after layers were swapped, as for `SyncBatchNorm`."""
        self.runner.slots = Slots(self.module)

    def values(self) -> State:
        """The stacks, detached, less those that only show a frozen parameter of the module."""
        stacks = self.tensors.items()
        return {name: stack.detach() for name, stack in stacks if not is_shared(stack)}

    def release(self) -> State:
        """Give the module memory of its own, and return the stacks on the CPU."""
        values = self.values()
        for name in values:
            self.own[name].data = self.own[name].data.clone(memory_format=torch.preserve_format)
        return {name: stack.cpu() for name, stack in values.items()}

    def _require_fit(self, values: State) -> None:
        for name, own in self.own.items():
            if name not in values or values[name].shape[1:] != own.shape:
                raise ValueError(
                    f"the saved chains are of another module: they have no {name!r} of shape "
                    f"{list(own.shape)}"
                )
