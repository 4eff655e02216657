"""One parameter group during one step, in the form that the kernels take."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lenkf.kernels import dispatch
from torch_lenkf.kernels.operands import Operands
from torch_lenkf.kernels.rules import Force, Rule
from torch_lenkf.priors import Centred
from torch_lenkf.samplers import shards
from torch_lenkf.samplers.bounds import reflect

_FULL_PRECISION = (torch.float32, torch.float64)


class Block:
    """The parameters of one group that have a gradient, as plain contiguous tensors.

    A sampler moves `values` in place, by `apply` or by hand. Most of them are the parameters
    themselves; `commit` writes back those that are copies: strided ones, and the single-precision
    masters of half-precision ones. Making a block changes nothing, except that the first notes
    the centre of a `Centred` prior.

    Attributes:
        group: The parameter group, with its options.
        parameters: The group's parameters that move in this step.
        values: Their coordinates.
        gradients: What `force` is applied to. These may be `.grad` itself, so never write to them.
        force: Turns a gradient into `g`: one chain's gradient plus the prior's pull over N.
        chains: The number of chains; 1 if there is no chain axis.
        address: The seed and counter of this step's noise.
    """

    def __init__(
        self,
        group: dict[str, Any],
        state: Mapping[Tensor, dict[str, Any]],
        chains: int,
        labels: range,
        gradients: Mapping[Tensor, Tensor] | None = None,
    ) -> None:
        self.group, self.chains, self._state = group, chains, state
        self.parameters: list[Tensor] = []
        self.values: list[Tensor] = []
        self.gradients: list[Tensor] = []
        self.address = (0, 0)
        self.sharded = False
        self._labels: list[int] = []
        self._centres: list[Tensor] = []
        for label, parameter in zip(labels, group["params"], strict=False):
            gradient = parameter.grad if gradients is None else gradients.get(parameter)
            if gradient is not None and parameter.requires_grad and parameter.numel():
                self._add(parameter, gradient, label, labels.stop)
        self.force = self._add_prior()

    @property
    def temperature(self) -> float:
        """The group's temperature, or 0 while a schedule explores."""
        return 0.0 if is_exploring(self.group) else self.group["temperature"]

    @property
    def size(self) -> int:
        """The number of coordinates in one chain, over all shards."""
        return sum(parameter.numel() for parameter in self.parameters) // self.chains

    @property
    def shared(self) -> dict[str, Tensor]:
        """Saved state of the group as a whole. Each tensor has a leading axis of chains."""
        return self.group["shared"]

    def slot(self, name: str, start: Callable[[int], Tensor] | None = None) -> list[Tensor]:
        """Saved state with one number a coordinate. A new one is zero, or `start(position)`."""
        tensors = []
        for position, parameter in enumerate(self.parameters):
            state = self._state[parameter]
            if name not in state:
                new = _zeros_like(parameter, self.values[position].dtype)
                if start is not None:
                    shards.local_part(new).copy_(start(position))
                state[name] = new
            tensors.append(self._checked(state, name, self.values[position]))
        return tensors

    def noise(self, position: int) -> Tensor:
        """Standard normal draws for one value, for the start of a slot."""
        seed, counter = self.address
        # The top bit sets these apart from the noise of every step.
        return dispatch.normal_like(
            self.values[position], seed, counter | 2**63, self._labels[position]
        )

    def operands(self, *slots: list[Tensor]) -> Operands:
        """The block's tensors as a rule takes them."""
        return Operands(
            self.values, self.gradients, list(slots), self._labels, self.chains, self._centres
        )

    def apply(
        self,
        rule: Rule,
        coefficients: Sequence[float | Tensor],
        *slots: list[Tensor],
        positions: Sequence[int] | None = None,
    ) -> Tensor:
        """Apply a rule with this step's noise, and return each chain's tally.

        `positions` limits it to some of the values.
        """
        operands = self.operands(*slots)
        positions = range(len(self.values)) if positions is None else positions
        if not self.sharded:
            part = operands if len(positions) == len(self.values) else operands.select(positions)
            return dispatch.apply(rule, part, coefficients, self.force, *self.address)
        layouts: dict[object, list[int]] = {}
        for position in positions:
            layouts.setdefault(shards.layout_of(self.parameters[position]), []).append(position)
        tallies = []
        for alike in layouts.values():
            part = operands.select(alike)
            tally = dispatch.apply(rule, part, coefficients, self.force, *self.address)
            tallies.append(shards.sum_over_shards(tally, self.parameters[alike[0]]))
        return torch.stack([tally.to(tallies[0]) for tally in tallies]).sum(0)

    def total(self, tensors: Sequence[Tensor]) -> Tensor:
        """Each chain's sum over tensors that are shaped as `values`, and over all shards."""
        sums = [
            shards.sum_over_shards(tensor.reshape(self.chains, -1).sum(1), parameter).cpu()
            for tensor, parameter in zip(tensors, self.parameters, strict=True)
        ]
        return torch.stack([each.double() for each in sums]).sum(0)

    def from_centre(self, position: int) -> Tensor:
        """One value less the centre of its prior. Do not write to it."""
        value = self.values[position]
        return value - self._centres[position] if self._centres else value

    def full_gradient(self, position: int) -> Tensor:
        """`g` for one value, as a new tensor: what a rule gets as its gradient."""
        return dispatch.full_gradient(
            self.from_centre(position), self.gradients[position], self.force
        )

    def full_gradients(self) -> list[Tensor]:
        """`g` for every value."""
        return [self.full_gradient(position) for position in range(len(self.values))]

    def flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        """Tensors that are shaped as `values`, as one `[chains, size]` matrix."""
        return torch.cat([tensor.reshape(self.chains, -1) for tensor in tensors], dim=1)

    def unflatten(self, matrix: Tensor) -> list[Tensor]:
        """The inverse of `flatten`."""
        parts = matrix.split([value.numel() // self.chains for value in self.values], dim=1)
        return [part.reshape(value.shape) for part, value in zip(parts, self.values, strict=True)]

    def commit(self) -> None:
        """Keep the values within the prior's support, and write them to the parameters."""
        prior = self.group["prior"]
        bounded = prior is not None and any(end is not None for end in prior.bounds)
        for parameter, value in zip(self.parameters, self.values, strict=True):
            state = self._state[parameter]
            if bounded:
                reflect(value, prior.bounds, shards.local_part(state.get("momentum")))
            if value is parameter:
                continue
            shards.local_part(parameter).copy_(value)
            if value.dtype != parameter.dtype:
                if "master" not in state:
                    state["master"] = _zeros_like(parameter, value.dtype)
                shards.local_part(state["master"]).copy_(value)

    def _add(self, parameter: Tensor, gradient: Tensor, label: int, count: int) -> None:
        value = parameter
        if shards.is_sharded(parameter):
            self.sharded = True
            label += count * shards.shard_number(parameter)
            gradient = gradient.redistribute(placements=parameter.placements)  # type: ignore[attr-defined]
            value, gradient = shards.local_part(parameter), shards.local_part(gradient)
        if value.dtype not in _FULL_PRECISION:
            value = self._master(parameter, value)
        if gradient.layout != torch.strided:
            # Noise and the prior move every row, so sparsity saves nothing.
            gradient = gradient.to_dense()
        elif gradient._is_zerotensor():
            # Autograd's symbolic zero has no memory for the kernel to read.
            gradient = torch.zeros_like(value)
        if gradient.dtype != value.dtype:
            gradient = gradient.to(value.dtype)
        _require_fit(value.shape, gradient.shape, self.chains)
        self.parameters.append(parameter)
        self.values.append(value.contiguous())
        self.gradients.append(gradient.contiguous())
        self._labels.append(label)

    def _master(self, parameter: Tensor, rounded: Tensor) -> Tensor:
        """In half precision most of the noise would be lost to rounding."""
        master = shards.local_part(self._state.get(parameter, {}).get("master"))
        if master is None:
            return rounded.float()
        # Where the user has set the parameter since the last step, that value counts.
        master = master.to(rounded.device)
        return torch.where(master.to(rounded.dtype) == rounded, master, rounded.float())

    def _add_prior(self) -> Force:
        prior, num_data = self.group["prior"], self.group["num_data"]
        # The loss is a mean over chains, so one chain's gradient is `chains` times larger.
        if prior is None:
            return Force(self.chains)
        if isinstance(prior, Centred):
            self._centres, prior = self.slot("centre", self._find_centre), prior.prior
        if (pull := prior._fused_pull()) is not None:
            return Force(self.chains, 1 / num_data, pull)
        self.gradients = [
            gradient.add(prior.pull(self.from_centre(i)), alpha=1 / (num_data * self.chains))
            for i, gradient in enumerate(self.gradients)
        ]
        return Force(self.chains)

    def _find_centre(self, position: int) -> Tensor:
        parameter, group = self.parameters[position], self.group
        index = next(i for i, each in enumerate(group["params"]) if each is parameter)
        centre = group["prior"].centre_of(group["params"], group.get("param_names"), index)
        if centre is None:
            value = self.values[position].detach()
            # All chains must have one target, though they may start apart.
            return value.mean(0) if self.chains > 1 else value
        if shards.is_sharded(parameter) and not shards.is_sharded(centre):
            from torch.distributed.tensor import distribute_tensor

            centre = distribute_tensor(centre, parameter.device_mesh, parameter.placements)  # type: ignore[attr-defined]
        return shards.local_part(centre)

    def _checked(self, state: dict[str, Any], name: str, value: Tensor) -> Tensor:
        """The kernel writes through raw pointers, so state must match its value exactly."""
        tensor = shards.local_part(state[name]) if self.sharded else state[name]
        if tensor.shape != value.shape:
            raise ValueError(
                f"the sampler's {name} has shape {tuple(tensor.shape)}, and its parameter has "
                f"{tuple(value.shape)}: build a new sampler after resizing a parameter"
            )
        if tensor.dtype == value.dtype and tensor.device == value.device and tensor.is_contiguous():
            return tensor
        state[name] = state[name].to(value.device, value.dtype).contiguous()
        return shards.local_part(state[name])


def is_exploring(group: dict[str, Any]) -> bool:
    """Whether a schedule has switched the noise off. That lapses when another one sets `lr`."""
    return group["exploring"] and bool(group.get("exploring_lr", group["lr"]) == group["lr"])


def trainable(group: dict[str, Any]) -> list[Tensor]:
    """The parameters of a group that are not frozen."""
    return [parameter for parameter in group["params"] if parameter.requires_grad]


def _require_fit(shape: torch.Size, of_gradient: torch.Size, chains: int) -> None:
    """Checked at every step, since a parameter can be thawed or resized at any time."""
    if of_gradient != shape:
        raise ValueError(
            f"a gradient of shape {tuple(of_gradient)} does not fit its parameter, of shape "
            f"{tuple(shape)}"
        )
    if chains > 1 and (not shape or shape[0] != chains):
        raise ValueError(f"a parameter of shape {tuple(shape)} lacks the axis of {chains} chains")


def _zeros_like(parameter: Tensor, dtype: torch.dtype) -> Tensor:
    """State is sharded as its parameter is, so that distributed checkpoints can gather it."""
    return torch.zeros_like(parameter, dtype=dtype, memory_format=torch.contiguous_format)
