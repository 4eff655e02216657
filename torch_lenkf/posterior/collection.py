"""The half of `Posterior` that takes in draws, stores them and resumes."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_lenkf.chains import distinct_chains, samplers_of
from torch_lenkf.errors import require_count, require_version
from torch_lenkf.posterior.backbone import Backbone
from torch_lenkf.posterior.folder import FolderStore, run_folders
from torch_lenkf.posterior.joined import JoinedStore
from torch_lenkf.posterior.manifest import Progress, plain_info
from torch_lenkf.posterior.memory import MemoryStore
from torch_lenkf.posterior.models import (
    ModelState,
    chain_count,
    is_ordinary,
    match_model,
    model_state,
    select_names,
    snapshot,
)
from torch_lenkf.posterior.origin import Origin
from torch_lenkf.posterior.stores import Layout, Store, Tensors

PathLike = str | os.PathLike[str]
STATE_VERSION = 2


class Collection:
    """Counts sampler steps and keeps the draws that are due. See `Posterior` for the arguments."""

    def __init__(
        self,
        model: nn.Module | None,
        path: PathLike | None = None,
        burn_in: int = 0,
        every: int = 1,
        *,
        chains: int | None = None,
        names: str | Iterable[str] | None = None,
        store_frozen: bool = True,
    ) -> None:
        if model is not None and not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, got a {type(model).__name__}")
        if chains is not None:
            require_count("chains", chains)
        self.model = model
        self._adopt(Progress(burn_in, every))
        self._chains = chains
        self._names: list[str] | None = None
        if model is not None:
            state = model_state(model)
            chain_count(state, chains)
            if names is not None:
                self._names = select_names(names, state.tensors, state.aliases)
        self._backbone = Backbone(store_frozen)
        self._origin = Origin()
        self._store: Store = MemoryStore()
        self._backups: dict[Path, FolderStore] = {}
        if path is not None:
            self._store = FolderStore.create(absolute(path), self._store.run, self._progress())

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_backbone": Backbone(True), "_origin": Origin()} | state)

    @property
    def path(self) -> Path | None:
        """The folder that holds the draws, or None if they are in memory or joined."""
        return self._store.path if isinstance(self._store, FolderStore) else None

    @property
    def draws(self) -> int:
        """The number of draws in each chain."""
        return self._store.draws

    @property
    def chains(self) -> int:
        """The number of chains."""
        if self._store.layout is not None:
            return self._store.layout.chains
        if self.model is None:
            return self._chains or 1
        return chain_count(model_state(self.model), self._chains) or 1

    def collect(self, keep: bool = True) -> bool:
        """Count one sampler step, store a draw if one is due, and say whether one was stored.

        Draws are due after steps `burn_in + every`, `burn_in + 2 * every` and so on. With
        `keep=False` the step is counted and nothing is stored: under a cyclical schedule, pass
        `keep=not sampler.exploring`.
        """
        self.steps += 1
        if not keep or self.steps <= self.burn_in or (self.steps - self.burn_in) % self.every:
            return False
        try:
            self.record()
        except Exception:
            self.steps -= 1  # so that the call can be repeated, say once the disk has room
            raise
        self._origin.warn()
        return True

    def record(self, state: Mapping[str, Tensor] | None = None) -> None:
        """Store a draw now: the model, or else `state`, which maps names to `[chains, ...]`."""
        live = None if self.model is None else model_state(self.model)
        chains = None if live is None else chain_count(live, self._chains)
        known = self._store.layout if self.draws else None
        still: list[str] = []
        if state is None:
            if live is None:
                raise ValueError("this posterior has no model to take a draw from: pass one")
            state = snapshot(live, self._names_to_store(live, known), chains)
            samplers = samplers_of(live.tensors.values())
            state, still = self._backbone.select(state, live, known, samplers)
            self._origin.note(samplers, self.info, self.draws)
        block = {name: tensor.detach().unsqueeze(1) for name, tensor in state.items()}
        layout = Layout.of(block, live.buffers if live else ())
        if known is None:
            layout = self._backbone.first_layout(layout, state, still, live, chains)
            self._store.begin(layout, lambda name: distinct_chains(state[name]))
        else:
            _require_same(known, layout)
            layout = self._backbone.next_layout(known, self.draws, state, live, chains)
            self._store.layout = layout
        if isinstance(self._store, FolderStore):
            self._store.progress = self._progress()
        self._store.append({name: block[name] for name in layout.drawn()})

    def _names_to_store(self, live: ModelState, known: Layout | None) -> list[str]:
        """The chosen tensors and all buffers, since those change without anyone's asking."""
        if self._names is None:
            return list(live.tensors)
        if known is not None:
            buffers = [name for name in known.entries if name in live.buffers]
        else:
            buffers = [name for name in live.tensors if name in live.buffers]
        ordinary = (name for name in buffers if is_ordinary(live.tensors[name]))
        return list(dict.fromkeys([*self._names, *ordinary]))

    def flush(self) -> None:
        """Write `info` to disk now. Draws need no flush: each is stored as it is collected."""
        if isinstance(self._store, FolderStore):
            self._store.progress = self._progress()
            self._store.write_info()

    def save(self, path: PathLike, *, keep_writing: bool = False) -> None:
        """Copy the draws and `info` to a new folder, which `Posterior.load` opens.

        With `keep_writing` the posterior moves there: it lets go of its draws in memory, and
        stores later ones in that folder too.
        """
        if absolute(path) == self.path:
            self.flush()
            return
        folder = FolderStore.create(absolute(path), self._store.run, self._progress())
        folder.catch_up(self._store, self._frozen_value)
        if keep_writing:
            self._store = folder

    def state_dict(self, backup: PathLike | None = None) -> dict[str, Any]:
        """What a checkpoint needs. It loads under `torch.load(weights_only=True)`.

        With a `path` it holds counters and a pointer to the folder. Draws that are only in
        memory are included, unless `backup` names a folder for them: that one then gets the
        draws that it lacks, and the pointer leads there.
        """
        path = self.path
        if path is None and backup is not None:
            path = self._back_up(absolute(backup))
        state: dict[str, Any] = {
            "version": STATE_VERSION,
            "run": self._store.run,
            "path": None if path is None else str(path),
            "draws": self.draws,
            "steps": int(self.steps),
            "burn_in": int(self.burn_in),
            "every": int(self.every),
            "info": plain_info(self.info),
        }
        if path is None and self._store.layout is not None and self.draws:
            state |= MemoryStore.pack(self._store.layout, self._copy_of, self._frozen_value)
        return state

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go back to a checkpoint, so that going on neither loses nor doubles a draw.

        A posterior with no folder of its own follows the checkpoint's pointer. Draws made
        after the checkpoint are hidden at once, and leave the disk when the next is stored.
        """
        require_version("posterior state", state.get("version"), STATE_VERSION)
        progress = Progress(state["burn_in"], state["every"], state["steps"], dict(state["info"]))
        if state["path"] is not None:
            self._use(self._rewound_folder(state))
        else:
            memory = MemoryStore()
            if state["draws"]:
                memory = MemoryStore.unpack(state, self._store)
            memory.run = state["run"]
            path, previous = self.path, self._store
            self._use(memory)
            if path is not None:
                try:
                    self.save(path, keep_writing=True)
                except OSError:
                    self._store = previous
                    raise
        self._adopt(progress)

    def _back_up(self, path: Path) -> Path:
        if path not in self._backups:
            self._backups[path] = FolderStore.create(path, self._store.run, self._progress())
        self._backups[path].progress = self._progress()
        self._backups[path].catch_up(self._store, self._frozen_value)
        return path

    def _rewound_folder(self, state: Mapping[str, Any]) -> FolderStore:
        path = self.path or Path(state["path"])
        folder = FolderStore.open(path)
        if folder.run != state["run"] and (folder.draws or state["draws"]):
            raise ValueError(
                f"the checkpoint belongs to another run than {path}; its draws were written to "
                f"{state['path']}"
            )
        if folder.draws < state["draws"]:
            raise ValueError(
                f"the checkpoint counts {state['draws']} draws, but {path} holds only "
                f"{folder.draws}: use an earlier checkpoint, or a later copy of the folder"
            )
        folder.draws = state["draws"]
        return folder

    def _open(self, path: PathLike) -> None:
        folders = [FolderStore.open(folder) for folder in run_folders(absolute(path))]
        self._use(folders[0] if len(folders) == 1 else JoinedStore(folders))
        self._adopt(folders[0].progress)

    def _use(self, store: Store) -> None:
        """Take over stored draws. Later ones will have the same names and chains."""
        if store.layout is not None:
            if self.model is not None:
                self._chains = match_model(self.model, store.layout)
            self._names = list(store.layout.entries)
        self._store, self._backups = store, {}

    def _frozen_value(self, name: str) -> Tensor:
        return self._backbone.value(name, self._store, self.model)

    def _overwrite(self, tensors: Tensors) -> None:
        for backup in self._backups.values():
            backup.catch_up(self._store, self._frozen_value)
        for store in [self._store, *self._backups.values()]:
            store.overwrite(tensors)

    def _copy_of(self, name: str) -> Tensor:
        result, start = None, 0
        for block in self._store.blocks([name], self._frozen_value):
            part = block[name]
            if result is None:
                result = part.new_empty(self.chains, self.draws, *part.shape[2:])
            result[:, start : start + part.shape[1]] = part
            start += part.shape[1]
        return torch.empty(self.chains, 0) if result is None else result

    def _progress(self) -> Progress:
        return Progress(self.burn_in, self.every, self.steps, self.info)

    def _adopt(self, progress: Progress) -> None:
        self.burn_in, self.every, self.steps = progress.burn_in, progress.every, progress.steps
        self.info = progress.info


def _require_same(known: Layout, layout: Layout) -> None:
    if known.chains != layout.chains:
        raise ValueError(f"earlier draws have {known.chains} chains, this one {layout.chains}")
    if known.entries != layout.entries and (difference := known.difference(layout)):
        raise ValueError(f"this draw does not fit the earlier ones: {difference}")


def absolute(path: PathLike) -> Path:
    """A path that stays right when the working directory changes."""
    return Path(path).expanduser().resolve()
