"""Running a model at every stored draw."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_lenkf.ensemble import Ensemble
from torch_lenkf.ensemble.sharing import is_shared
from torch_lenkf.ensemble.slots import Slots
from torch_lenkf.posterior.backbone import is_constant
from torch_lenkf.posterior.calls import Batch, Caller, Forward, explain_whole_mapping, output_tensor
from torch_lenkf.posterior.models import match_model, model_state, require_names, unwrap
from torch_lenkf.posterior.probe import Probe
from torch_lenkf.posterior.replay import Recorder, Replay
from torch_lenkf.posterior.replica import Borrowed, Replica, overwrite
from torch_lenkf.posterior.stores import Store, Tensors
from torch_lenkf.rows.columns import map_tensors

# Small models run many draws at once, as an ensemble, within this size of an activation.
_VECTORISED_ELEMENTS = 2**20
_MIN_WIDTH = 4
# With more draws and no more frozen weights than this, an ensemble is quicker than a replay.
_MANY_DRAWS, _SMALL_BACKBONE = 256, 2**14


class _FirstPass(NamedTuple):
    """A batch's output at the first draw, and what was learnt on the way."""

    batch: Batch
    output: Tensor
    probe: Probe
    replay: Replay | None


class Evaluator:
    """Computes a model's output for all draws, reading a block of them at a time.

    Args:
        model: The user's model. A private replica of it runs.
        store: The draws.
        forward: Called as `forward(model, *inputs)` in place of the model.
        frozen: Stored values of frozen tensors, to use in place of the model's.

    Attributes:
        caller: Makes batches for this model.
        module: The module that runs.
        live: Its tensors that differ from draw to draw, by name.
        stacked: The length of that module's own chain axis, if it has one.
    """

    def __init__(
        self, model: nn.Module, store: Store, forward: Forward | None, frozen: Tensors
    ) -> None:
        assert store.layout is not None
        self.store, self.layout = store, store.layout
        self._model, self._forward, self._frozen = unwrap(model), forward, frozen
        require_names(self._model, self.layout)
        self._names = [name for name in self.layout.entries if not is_constant(self.layout, name)]
        self._of_members = self._unstored_stacks()
        self._first: _FirstPass | None = None
        self._takes_one_dict = False
        is_script = any(isinstance(each, torch.jit.ScriptModule) for each in model.modules())
        self._settle(Borrowed if is_script and not isinstance(self._model, Ensemble) else Replica)
        self.caller = Caller(self.module, forward)

    def __call__(self, batch: Batch) -> Tensor:
        """The outputs as `[chains, draws, ...]`."""
        result, start = None, 0

        def place(outputs: Tensor) -> None:
            nonlocal result, start
            if result is None:
                result = outputs.new_empty(len(outputs), self.store.draws, *outputs.shape[2:])
            result[:, start : start + outputs.shape[1]] = outputs
            start += outputs.shape[1]

        self.stream(batch, place)
        assert result is not None
        return result

    def first(self, batch: Batch) -> Tensor:
        """The output of the first chain's first draw."""
        output = self._first_pass(batch).output
        return output[0] if self.stacked else output

    def class_axis(self, shape: torch.Size) -> int | None:
        """The axis of one draw's output that the last layer's features lie on, if it shows."""
        return None if self._first is None else self._first.probe.class_axis(shape)

    def stream(self, batch: Batch, take: Callable[[Tensor], None]) -> None:
        """Hand the outputs of each block of draws to `take`, as `[chains, some draws, ...]`."""
        first, width = self._first_pass(batch), None
        batch = self.on_device(batch)
        with self.session():
            for block, (size, states) in enumerate(self.states()):
                width = width or self._choose_width(states, batch, first)
                if width > 1:
                    outputs = self._run_many(states, batch, width)
                else:
                    outputs = self._run_each(states, batch, first, skip=int(block == 0))
                take(self.by_chain(outputs.unflatten(0, (-1, size))))

    @contextmanager
    def session(self) -> Iterator[None]:
        """The context in which `module` may be written to and run."""
        with torch.no_grad(), self._workspace.session():
            yield

    def states(self) -> Iterator[tuple[int, Tensors]]:
        """For each block, its number of draws and the values that `live` takes in turn."""
        return (self._states_of(block) for block in self.store.blocks(self._names))

    def by_chain(self, results: Tensor) -> Tensor:
        """Turn `[runs of the module, draws, ...]` into `[chains, draws, ...]`."""
        return results.transpose(1, 2).flatten(0, 1) if self.stacked else results

    def load(self, states: Tensors, index: int) -> None:
        """Put one draw into the module."""
        overwrite(self.live.values(), (states[name][index] for name in self.live))

    def on_device(self, batch: Batch) -> Batch:
        """The batch with its inputs where the model is, and in the form that it takes."""
        device = next(iter(self.live.values())).device
        if self._takes_one_dict and batch.kwargs:
            batch = Batch((batch.kwargs,), {}, batch.targets)
        return _mapped(lambda tensor: tensor.to(device), batch)

    def run(self, batch: Batch) -> Any:
        """What the module returns now. It gets copies of the inputs, which it may write to."""
        batch = _mapped(torch.clone, batch)
        return self._applied(*batch.args, **batch.kwargs)

    def _unstored_stacks(self) -> Tensors:
        """What `names` left out of an ensemble's draws, and each member has for itself."""
        if not isinstance(self._model, Ensemble) or self._model.size != self.layout.chains:
            return {}
        tensors = model_state(self._model).tensors
        left_out = {name: each for name, each in tensors.items() if name not in self.layout.entries}
        return {name: each.detach() for name, each in left_out.items() if not is_shared(each)}

    def _settle(self, kind: type[Replica] | type[Borrowed]) -> None:
        varying = [*self._names, *self._of_members]
        self._workspace = kind(self._model, varying, self._frozen)
        self.module = module = self._workspace.module
        self._applied = module if self._forward is None else _Applied(module, self._forward)
        self.stacked = match_model(module, self.layout)
        tensors = model_state(module).tensors
        self.live = {name: tensors[name] for name in varying}
        sampled = {id(tensor) for tensor in self.live.values()}
        self._backbone_size = sum(p.numel() for p in module.parameters() if id(p) not in sampled)

    def _states_of(self, block: Tensors) -> tuple[int, Tensors]:
        size = next(iter(block.values())).shape[1]
        for name, stack in self._of_members.items():
            block[name] = stack[:, None].expand(-1, size, *stack.shape[1:])
        return size, {name: self._to_states(name, tensor) for name, tensor in block.items()}

    def _to_states(self, name: str, block: Tensor) -> Tensor:
        """Lay `[chains, draws, ...]` out as a list of values that the live tensor can take."""
        live = self.live[name]
        if self.stacked:
            block = block.unflatten(0, (-1, self.stacked)).transpose(1, 2)
            block = block[:, :, 0] if live.shape == block.shape[3:] else block
        return block.flatten(0, 1).to(live)

    def _first_pass(self, batch: Batch) -> _FirstPass:
        if self._first is None or self._first.batch is not batch:
            self._first = None  # It holds the last batch's features.
            while self._first is None:
                self._first = self._watch_either_form(batch)
        return self._first

    def _watch_either_form(self, batch: Batch) -> _FirstPass | None:
        """`forward(x)` may want the `x` of `{"x": ...}`, or else the dict that holds it."""
        try:
            return self._watch(batch)
        except (TypeError, IndexError, AttributeError):
            if not self._takes_one_dict and self.caller.may_mean_one_dict(batch):
                self._takes_one_dict = True
                with suppress(Exception):
                    return self._watch(batch)
            raise

    def _watch(self, batch: Batch) -> _FirstPass | None:
        """Run the first draw. If a replica will not do, borrow the model and return None."""
        recorder = Recorder(self.live.values()) if self._backbone_size else None
        probe = Probe(self._workspace.is_stray, recorder)
        with self.session():
            self.load(self._states_of(self.store.read(self._names, 0, 1))[1], 0)
            inputs = self.on_device(batch)
            try:
                with ExitStack() as modes:
                    if recorder is not None:
                        modes.enter_context(recorder.recording())
                    modes.enter_context(probe.watching(self.module))
                    output = output_tensor(self.run(inputs))
            except Exception as error:
                if not probe.strayed:
                    explain_whole_mapping(batch, error)
                    raise
            if probe.strayed:
                self._settle(Borrowed)
                return None
            replay = None if recorder is None else recorder.replay_of(output)
            return _FirstPass(batch, self._checked(output), probe, replay)

    def _run_each(self, states: Tensors, batch: Batch, first: _FirstPass, skip: int) -> Tensor:
        outputs = [first.output] * skip
        for index in range(skip, len(next(iter(states.values())))):
            self.load(states, index)
            output = None if first.replay is None else first.replay()
            outputs.append(self._checked(self.run(batch)) if output is None else output)
        return torch.stack(outputs)

    def _checked(self, returned: Any) -> Tensor:
        output = output_tensor(returned)
        if self.stacked and output.shape[:1] != (self.stacked,):
            raise ValueError(
                f"a model with {self.stacked} chains must return [{self.stacked}, batch, ...], "
                f"got {list(output.shape)}"
            )
        # The output may be a view of a parameter, which the next draw overwrites.
        return output.clone()

    def _run_many(self, states: Tensors, batch: Batch, width: int) -> Tensor:
        names = {id(tensor): name for name, tensor in Slots(self._applied).read().items()}
        outputs = []
        for at in range(0, len(next(iter(states.values()))), width):
            state = {names[id(self.live[n])]: each[at : at + width] for n, each in states.items()}
            ensemble = Ensemble.from_state(self._applied, state)
            outputs.append(output_tensor(ensemble(*batch.args, **batch.kwargs)))
        return torch.cat(outputs)

    def _choose_width(self, states: Tensors, batch: Batch, first: _FirstPass) -> int:
        """How many draws to run at once: one, unless an ensemble is quicker and agrees."""
        width = _VECTORISED_ELEMENTS // first.probe.largest
        is_few = len(next(iter(states.values()))) < 2 * _MIN_WIDTH or width < _MIN_WIDTH
        is_borrowed = isinstance(self._workspace, Borrowed)
        if is_few or is_borrowed or first.probe.looped:
            return 1
        is_many = self.layout.chains * self.store.draws > _MANY_DRAWS
        if first.replay is not None and not (is_many and self._backbone_size <= _SMALL_BACKBONE):
            return 1
        # A tensor that the model reaches by some other way than its modules' own tables keeps
        # its live value in an ensemble. Poison the live values, so that this cannot go unnoticed.
        floating = [tensor for tensor in self.live.values() if tensor.is_floating_point()]
        overwrite(floating, (tensor.new_full((), torch.nan) for tensor in floating))
        try:
            found = self._run_many({name: each[:2] for name, each in states.items()}, batch, 2)[0]
        except Exception:  # Whatever an ensemble cannot do, the loop can.
            return 1
        return width if agree(found, first.output) and not found.isnan().any() else 1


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

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(self.model, *args, **kwargs)


def _mapped(function: Callable[[Tensor], Tensor], batch: Batch) -> Batch:
    args = tuple(map_tensors(function, each) for each in batch.args)
    return Batch(args, map_tensors(function, batch.kwargs), batch.targets)
