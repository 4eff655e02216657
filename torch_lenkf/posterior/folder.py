"""Draws on disk.

Each draw is written to a file of its own, and small files are merged once they fill a block.
Every change goes in the same order: write new files, replace the manifest, remove the files
that it no longer names. So a process that dies at any point leaves a folder that opens.
"""

import contextlib
import os
import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torch_lenkf.posterior.manifest import FILE_NAME, Manifest, Progress
from torch_lenkf.posterior.stores import Store, Tensors, concatenate, overlaps

_PARTIAL = ".partial"
_DRAW_FILE = re.compile(r"draws-\d+-\d+\.safetensors")
_RANK_FOLDER = re.compile(r"rank-(\d+)-of-(\d+)")


def rank_folder(path: str | os.PathLike[str], rank: int, world_size: int) -> Path:
    """Where one process of several keeps its chains, so that `Posterior.load(path)` joins them."""
    return Path(path) / f"rank-{rank}-of-{world_size}"


def run_folders(path: Path) -> list[Path]:
    """The folders of the runs stored at `path`: itself, or one for each rank."""
    if not path.exists():
        raise FileNotFoundError(f"there is no posterior at {path}: the folder does not exist")
    if not path.is_dir():
        raise ValueError(f"{path} is a file: give the folder that holds {FILE_NAME}")
    matches = [_RANK_FOLDER.fullmatch(child.name) for child in path.iterdir()]
    sizes = sorted({int(match[2]) for match in matches if match})
    if not sizes:
        return [path]
    if len(sizes) > 1:
        raise ValueError(f"{path} mixes runs of {sizes} processes: move one of them elsewhere")
    for rank in range(sizes[0]):
        if not rank_folder(path, rank, sizes[0]).is_dir():
            raise FileNotFoundError(
                f"{rank_folder(path, rank, sizes[0])} is missing: copy every rank's folder "
                "here, or open those you have with Posterior.join"
            )
    return [rank_folder(path, rank, sizes[0]) for rank in range(sizes[0])]


class FolderStore(Store):
    """Draws in safetensors files. Make one with `create` or `open`.

    Lowering `draws` hides the later ones. They leave the disk at the next `append`.
    """

    def __init__(self, path: Path, data: bytes) -> None:
        super().__init__()
        manifest = Manifest.decode(data, path / FILE_NAME)
        self.path = path
        self.run, self.layout, self.progress = manifest.run, manifest.layout, manifest.progress
        self.draws = sum(manifest.blocks)
        self._blocks = manifest.blocks
        self._manifest = data
        self._swept = False

    @classmethod
    def create(cls, path: Path, run: str, progress: Progress) -> "FolderStore":
        """Start a run in a folder that holds no draws."""
        _require_vacant(path)
        data = Manifest(run, None, [], progress).encode()
        path.mkdir(parents=True, exist_ok=True)
        _write_atomically(path / FILE_NAME, data)
        store = cls(path, data)
        store.progress = progress
        return store

    @classmethod
    def open(cls, path: Path) -> "FolderStore":
        """Open a stored run, which another process may still be writing."""
        store = cls(path, _read_manifest(path))
        for file in store._files(store._blocks):
            if not file.exists():
                if _read_manifest(path) != store._manifest:
                    return cls.open(path)
                raise ValueError(f"the posterior in {path} is damaged: {file.name} is missing")
        return store

    @property
    def stored_draws(self) -> int:
        """The number of draws on disk, hidden ones included."""
        return sum(self._blocks)

    def read(self, names: Sequence[str], start: int, stop: int) -> Tensors:
        """Draws `start` to `stop`, checked against their checksums."""
        try:
            return self._read(self._blocks, names, start, stop)
        except FileNotFoundError:
            # The writer may have merged the files since this store was opened.
            latest = self.open(self.path)
            if latest.run != self.run or latest.draws < stop:
                raise ValueError(f"the draws in {self.path} were replaced: load it again") from None
            return self._read(latest._blocks, names, start, stop)

    def append(self, block: Tensors) -> None:
        """Store draws durably. If that fails, the folder and this store are as they were."""
        assert self.layout is not None
        self._require_sole_writer()
        if self.draws < self.stored_draws:
            self._drop_hidden_draws()
        if not self._swept:
            self._sweep()
        total = self.draws + next(iter(block.values())).shape[1]
        start = self.draws
        if total % self.layout.block_draws == 0:
            start = min(start, total - self.layout.block_draws)
        kept = self._blocks_before(start)
        if sum(kept) < self.draws:
            block = {name: tensor.cpu() for name, tensor in block.items()}
            block = concatenate([self.read(list(block), sum(kept), self.draws), block], dim=1)
        self._write_block(block, sum(kept), total)
        self._commit([*kept, total - sum(kept)], self.progress)
        self.draws = total

    def catch_up(self, source: Store) -> None:
        """Append the draws that `source` has beyond those here, up to a block at a time."""
        self.layout = layout = source.layout
        while layout is not None and self.draws < source.draws:
            stop = self.draws + layout.block_draws - self.draws % layout.block_draws
            self.append(source.read(list(layout.entries), self.draws, min(stop, source.draws)))

    def write_info(self) -> None:
        """Store `progress.info`, and leave the rest of the manifest as it is."""
        self._require_sole_writer()
        stored = Manifest.decode(self._manifest, self.path / FILE_NAME).progress
        self._commit(self._blocks, replace(stored, info=self.progress.info))

    def _file(self, start: int, stop: int) -> Path:
        return self.path / f"draws-{start:08d}-{stop:08d}.safetensors"

    def _files(self, blocks: list[int], skip: int = 0) -> list[Path]:
        edges = list(accumulate(blocks, initial=0))
        return [self._file(edges[index], edges[index + 1]) for index in range(skip, len(blocks))]

    def _blocks_before(self, draw: int) -> list[int]:
        return self._blocks[: sum(stop <= draw for stop in accumulate(self._blocks))]

    def _read(self, blocks: list[int], names: Sequence[str], start: int, stop: int) -> Tensors:
        parts = []
        for index, first, wanted in overlaps(blocks, start, stop):
            block = self._read_block(names, first, first + blocks[index])
            parts.append({name: tensor[:, wanted] for name, tensor in block.items()})
        return concatenate(parts, dim=1)

    def _read_block(self, names: Sequence[str], start: int, stop: int) -> Tensors:
        assert self.layout is not None
        path = self._file(start, stop)
        try:
            with safetensors.safe_open(path, framework="pt") as file:
                metadata = file.metadata() or {}
                if metadata.get("run") != self.run:
                    raise ValueError(f"{path} belongs to another run than {FILE_NAME} beside it")
                # A copy, so that no file stays mapped into memory.
                block = {name: file.get_tensor(name).clone() for name in names}
        except (safetensors.SafetensorError, RuntimeError) as error:
            path.stat()  # A file that was merged away meanwhile is not a damaged one.
            raise ValueError(f"{path} is damaged: {error}") from None
        for name, tensor in block.items():
            entry = self.layout.entries[name]
            shape = (self.layout.chains, stop - start, *entry.shape)
            if tensor.shape != shape or tensor.dtype != entry.dtype:
                raise ValueError(f"{path} is damaged: {name!r} is not as {FILE_NAME} describes it")
            if _checksum(tensor) != metadata.get(f"crc32 {name}"):
                raise ValueError(f"{path} is damaged: {name!r} fails its checksum")
        return block

    def _write_block(self, block: Tensors, start: int, stop: int) -> None:
        # Safetensors refuses strided tensors, and tensors that share memory.
        packed = {
            name: tensor.to("cpu", memory_format=torch.contiguous_format, copy=True)
            for name, tensor in block.items()
        }
        metadata = {f"crc32 {name}": _checksum(tensor) for name, tensor in packed.items()}
        data = safetensors.torch.save(packed, {"run": self.run, **metadata})
        _write_atomically(self._file(start, stop), data)

    def _commit(self, blocks: list[int], progress: Progress) -> None:
        data = Manifest(self.run, self.layout, blocks, progress).encode()
        try:
            _write_atomically(self.path / FILE_NAME, data)
        except KeyboardInterrupt:
            # Ctrl-C may come just after the rename, which must not look like another's work.
            if _read_manifest(self.path) == data:
                self._blocks, self._manifest = blocks, data
            raise
        # Only the last of the new blocks can differ from the old ones.
        skip = max(len(blocks) - 1, 0)
        stale = set(self._files(self._blocks, skip)) - set(self._files(blocks, skip))
        self._blocks, self._manifest = blocks, data
        for file in stale:
            file.unlink(missing_ok=True)

    def _drop_hidden_draws(self) -> None:
        assert self.layout is not None
        kept = self._blocks_before(self.draws)
        if sum(kept) < self.draws:
            rest = self.read(list(self.layout.entries), sum(kept), self.draws)
            self._write_block(rest, sum(kept), self.draws)
            kept.append(self.draws - sum(kept))
        self._commit(kept, replace(self.progress, steps=max(self.progress.steps - 1, 0)))

    def _sweep(self) -> None:
        """Remove what a writer that died in mid-change left behind."""
        named = set(self._files(self._blocks))
        for file in self.path.iterdir():
            if _DRAW_FILE.fullmatch(file.name.removesuffix(_PARTIAL)) and file not in named:
                file.unlink()
        self._swept = True

    def _require_sole_writer(self) -> None:
        if _read_manifest(self.path) != self._manifest:
            raise FileExistsError(
                f"another run has written to {self.path} since this one opened it: give each "
                "run its own path"
            )


def _read_manifest(path: Path) -> bytes:
    try:
        return (path / FILE_NAME).read_bytes()
    except FileNotFoundError:
        raise FileNotFoundError(f"there is no posterior in {path}: no {FILE_NAME}") from None


def _require_vacant(path: Path) -> None:
    if not path.exists():
        return
    if not path.is_dir():
        raise FileExistsError(f"{path} is a file: a posterior needs a folder")
    names = [child.name for child in path.iterdir()]
    if FILE_NAME in names:
        try:
            taken = bool(Manifest.decode(_read_manifest(path), path / FILE_NAME).blocks)
        except ValueError as error:
            raise FileExistsError(f"refusing to overwrite {path}: {error}") from None
    else:
        taken = any(_DRAW_FILE.fullmatch(name) for name in names)
    if taken or any(_RANK_FOLDER.fullmatch(name) for name in names):
        raise FileExistsError(
            f"{path} already holds the draws of another run: choose a new path, delete the "
            "folder, or open that run with Posterior.load(path, model)"
        )


def _checksum(tensor: Tensor) -> str:
    return f"{zlib.crc32(tensor.reshape(-1).view(torch.uint8).numpy().data):08x}"


def _write_atomically(path: Path, data: bytes) -> None:
    partial = path.with_name(path.name + _PARTIAL)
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
