"""Files that are whole or absent, and tensors in them that carry their checksums."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

import safetensors
import safetensors.torch
import torch

from torch_lenkf.posterior.fingerprints import checksum
from torch_lenkf.posterior.manifest import FILE_NAME
from torch_lenkf.posterior.stores import Tensors

PARTIAL = ".partial"


def read_tensors(path: Path, run: str, names: Iterable[str] | None = None) -> Tensors:
    """Those of the named tensors that the file holds, or all; checked against their checksums."""
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            metadata, held = file.metadata() or {}, set(file.keys())
            if metadata.get("run") != run:
                raise ValueError(f"{path} belongs to another run than {FILE_NAME} beside it")
            wanted = held if names is None else [name for name in names if name in held]
            # A copy, so that no file stays mapped into memory.
            tensors = {name: file.get_tensor(name).clone() for name in wanted}
    except (safetensors.SafetensorError, RuntimeError) as error:
        path.stat()  # A file that was merged away meanwhile is not a damaged one.
        raise ValueError(f"{path} is damaged: {error}") from None
    for name, tensor in tensors.items():
        if checksum(tensor) != metadata.get(f"crc32 {name}"):
            raise ValueError(f"{path} is damaged: {name!r} fails its checksum")
    return tensors


def write_tensors(path: Path, run: str, tensors: Tensors) -> None:
    """Write a safetensors file that names its run and each tensor's checksum."""
    # Safetensors refuses strided tensors, and tensors that share memory.
    packed = {
        name: tensor.to("cpu", memory_format=torch.contiguous_format, copy=True)
        for name, tensor in tensors.items()
    }
    metadata = {f"crc32 {name}": checksum(tensor) for name, tensor in packed.items()}
    write_atomically(path, safetensors.torch.save(packed, {"run": run, **metadata}))


def write_atomically(path: Path, data: bytes) -> None:
    """Write under another name, and rename once the bytes are on disk."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        message = f"could not write {path} ({error.strerror}); the earlier draws are intact"
        raise OSError(error.errno, message) from None
