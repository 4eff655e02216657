"""A filter's state as one safetensors file, which holds no code and no pickle."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from torch_lenkf.errors import require_count, require_version

FORMAT_VERSION = 1

_HEADER_KEY = "torch_lenkf.filter"


def save_state(state: dict[str, Any], path: str | os.PathLike) -> None:
    """Write a flat dict of tensors and JSON values. An older file survives a failed write."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    tensors = {
        name: value.detach().cpu().contiguous().clone()
        for name, value in state.items()
        if isinstance(value, Tensor)
    }
    header = {name: value for name, value in state.items() if name not in tensors}
    content = safetensors.torch.save(tensors, {_HEADER_KEY: json.dumps(header)})
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load_state(path: str | os.PathLike) -> dict[str, Any]:
    """Read what `save_state` wrote."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            header = json.loads((file.metadata() or {})[_HEADER_KEY])
            names = file.keys()
            return {**header, **{name: file.get_tensor(name).clone() for name in names}}
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not a filter state written by save(), or is damaged"
        ) from error


def check_header(state: dict[str, Any], kind: str) -> None:
    """Refuse the state of another kind of filter or of a later release, or a damaged one."""
    if not isinstance(state, dict):
        raise TypeError(f"expected a state_dict, got {type(state).__name__}; load() reads a file")
    require_version("filter state", state.get("version"), FORMAT_VERSION)
    if state.get("filter") != kind:
        raise ValueError(f"this state was saved by {state.get('filter')}, not by {kind}")
    require_count("the saved stage", state.get("stage"), minimum=0)
    noise = state.get("noise")
    position = [noise.get("seed"), noise.get("counter")] if isinstance(noise, dict) else [None]
    if not all(isinstance(number, int) and 0 <= number < 2**64 for number in position):
        raise ValueError(f"this filter state is damaged: its noise stream stands at {noise!r}")
