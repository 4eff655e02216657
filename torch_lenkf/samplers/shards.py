"""What a sampler must know about other processes: one seed for all, and sharded parameters."""

import warnings
from typing import Any

import torch.distributed as dist
from torch import Tensor

from torch_lenkf.errors import SamplerWarning
from torch_lenkf.kernels.philox import Address, derive_seed


def rank() -> int:
    """This process's rank; 0 without a process group."""
    return dist.get_rank() if world_size() > 1 else 0


def world_size() -> int:
    """The number of processes; 1 without a process group."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def seed_of_this_rank(seed: int, *, chosen: bool, independent: bool) -> int:
    """Rank 0's seed, so that replicas stay identical; or, if `independent`, one for this rank."""
    if world_size() == 1:
        return seed
    if independent:
        return derive_seed(Address(seed, 0, dist.get_rank()))
    seeds = [seed] * dist.get_world_size()
    dist.all_gather_object(seeds, seed)
    if chosen and seed != seeds[0]:
        warnings.warn(
            "The ranks were given different seeds, and all take rank 0's so that replicas stay "
            "identical. For a chain of its own on each rank, set sampler.independent = True.",
            SamplerWarning,
            stacklevel=2,
        )
    return seeds[0]


def is_sharded(tensor: Tensor) -> bool:
    """Whether `tensor` is a DTensor, as FSDP2's parameters are."""
    return hasattr(tensor, "device_mesh")


def local_part(tensor: Any) -> Tensor:
    """The elements that this process holds, sharing their memory."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def shard_number(tensor: Any) -> int:
    """Which shard this process holds. Replicas of a shard have the same number."""
    number = 0
    for axis in _sharded_axes(tensor):
        number = number * tensor.device_mesh.size(axis) + tensor.device_mesh.get_local_rank(axis)
    return number


def layout_of(tensor: Any) -> object:
    """Equal for tensors whose shards lie on the same processes; None for a whole tensor."""
    return (tensor.device_mesh, *_sharded_axes(tensor)) if is_sharded(tensor) else None


def sum_over_shards(total: Tensor, tensor: Any) -> Tensor:
    """Add up `total` over the processes that hold the different shards of `tensor`."""
    for axis in _sharded_axes(tensor):
        total = total.to(tensor.device)
        dist.all_reduce(total, group=tensor.device_mesh.get_group(axis))
    return total


def _sharded_axes(tensor: Any) -> list[int]:
    placements = tensor.placements if is_sharded(tensor) else ()
    return [axis for axis, placement in enumerate(placements) if not placement.is_replicate()]
