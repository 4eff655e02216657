"""Draws on disk.

Each draw is written to a file of its own, and small files are merged once they fill a block.
Every change goes in the same order: write new files, replace the manifest, remove the files
that it no longer names. So a process that dies at any point leaves a folder that opens.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

from torch import Tensor

from torch_lenkf.posterior.files import PARTIAL, read_tensors, write_atomically, write_tensors
from torch_lenkf.posterior.manifest import FILE_NAME, Manifest, Progress
from torch_lenkf.posterior.stores import Layout, Store, Tensors, ValueOf, concatenate, overlaps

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
        write_atomically(path / FILE_NAME, data)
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

    def _read_drawn(self, names: Sequence[str], start: int, stop: int) -> Tensors:
        try:
            return self._read(self._blocks, names, start, stop)
        except FileNotFoundError:
            # The writer may have merged the files since this store was opened.
            latest = self.open(self.path)
            if latest.run != self.run or latest.draws < stop:
                raise ValueError(f"the draws in {self.path} were replaced: load it again") from None
            return self._read(latest._blocks, names, start, stop)

    def frozen_value(self, name: str) -> Tensor:
        """A tensor that is stored once, checked against its checksum."""
        assert self.layout is not None
        frozen = self.layout.frozen[name]
        path, expected = self._frozen_file(frozen.part), frozen.fingerprint
        if not path.exists():
            raise ValueError(f"the posterior in {self.path} is damaged: {path.name} is missing")
        value = read_tensors(path, self.run, [name]).get(name)
        if value is None or (value.shape, value.dtype) != (expected.shape, expected.dtype):
            raise ValueError(f"{path} is damaged: {name!r} is not as {FILE_NAME} describes it")
        return value

    def begin(self, layout: Layout, value_of: ValueOf) -> None:
        """Write the frozen tensors. The manifest names them together with the first draw."""
        self._require_sole_writer()
        if self.stored_draws:
            self._drop_hidden_draws()
        parts: dict[int, list[str]] = {}
        for name, frozen in layout.frozen.items():
            if frozen.part is not None:
                parts.setdefault(frozen.part, []).append(name)
        for part, names in parts.items():
            write_tensors(self._frozen_file(part), self.run, {n: value_of(n) for n in names})
        self.layout = layout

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
            thaws = [thaw for thaw in self.layout.thaws if thaw <= self.draws]
            start = max([min(start, total - self.layout.block_draws), *thaws])
        kept = self._blocks_before(start)
        if sum(kept) < self.draws:
            block = {name: tensor.cpu() for name, tensor in block.items()}
            block = concatenate([self.read(list(block), sum(kept), self.draws), block], dim=1)
        write_tensors(self._file(sum(kept), total), self.run, block)
        self._commit([*kept, total - sum(kept)], self.progress)
        self.draws = total

    def catch_up(self, source: Store, value_of: ValueOf) -> None:
        """Append the draws that `source` has beyond those here, up to a block at a time."""
        layout = source.layout
        if layout is not None and source.draws and not self.draws:
            self.begin(layout, value_of)
        self.layout = layout
        while layout is not None and self.draws < source.draws:
            stop = self.draws + layout.block_draws - self.draws % layout.block_draws
            stop = min(stop, source.draws, *(thaw for thaw in layout.thaws if thaw > self.draws))
            self.append(source.read(layout.drawn(stop), self.draws, stop))

    def overwrite(self, tensors: Tensors) -> None:
        """Replace the files one by one. Each is whole at any time, with old or new values."""
        assert self.layout is not None
        self._require_sole_writer()
        starts = accumulate(self._blocks, initial=0)
        for path, start in zip(self._files(self._blocks), starts, strict=False):
            block = self._overwritten(read_tensors(path, self.run), tensors, start)
            write_tensors(path, self.run, block)
        self.layout = self.layout.thawed(tensors)
        self.write_info()

    def write_info(self) -> None:
        """Store `progress.info`, and leave the rest of the manifest as it is."""
        self._require_sole_writer()
        stored = Manifest.decode(self._manifest, self.path / FILE_NAME).progress
        self._commit(self._blocks, replace(stored, info=self.progress.info))

    def _file(self, start: int, stop: int) -> Path:
        return self.path / f"draws-{start:08d}-{stop:08d}.safetensors"

    def _frozen_file(self, part: int | None) -> Path:
        return self.path / f"frozen-{part:08d}.safetensors"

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
        block = read_tensors(path, self.run, names)
        for name in names:
            if name not in block and name in self.layout.frozen:
                continue
            entry, found = self.layout.entries[name], block.get(name)
            shape = (self.layout.chains, stop - start, *entry.shape)
            if found is None or found.shape != shape or found.dtype != entry.dtype:
                raise ValueError(f"{path} is damaged: {name!r} is not as {FILE_NAME} describes it")
        return self._completed(block, names, stop - start)

    def _commit(self, blocks: list[int], progress: Progress) -> None:
        data = Manifest(self.run, self.layout, blocks, progress).encode()
        try:
            write_atomically(self.path / FILE_NAME, data)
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
            rest = self.read(self.layout.drawn(self.draws), sum(kept), self.draws)
            write_tensors(self._file(sum(kept), self.draws), self.run, rest)
            kept.append(self.draws - sum(kept))
        self._commit(kept, replace(self.progress, steps=max(self.progress.steps - 1, 0)))

    def _sweep(self) -> None:
        """Remove what a writer that died in mid-change left behind."""
        named = set(self._files(self._blocks))
        for file in self.path.iterdir():
            if _DRAW_FILE.fullmatch(file.name.removesuffix(PARTIAL)) and file not in named:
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
