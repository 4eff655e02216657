"""What all samplers share: the scaling convention, noise, checks and saved state."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.optim.optimizer import Optimizer, ParamsT

from torch_lenkf.chains import count_chains, register_sampler
from torch_lenkf.errors import require_count, require_non_negative, require_positive
from torch_lenkf.kernels.noise import NoiseStream
from torch_lenkf.priors import Prior, as_prior
from torch_lenkf.samplers import divergence, shards, storage
from torch_lenkf.samplers._engine.update import Update
from torch_lenkf.samplers.block import Block, is_exploring, trainable
from torch_lenkf.samplers.clipping import ClipWatch

PriorLike = Prior | Distribution | None


class Sampler(Optimizer):
    """The base class of all samplers: an optimizer whose iterates follow a posterior.

    The loss is the **mean** negative log-likelihood over the batch, and over chains if there are
    several. The target density is proportional to `(likelihood * prior) ** (1 / temperature)`.
    Each sampler's equations use

        g = gradient of one chain's loss - gradient of log prior / N.

    A subclass implements `_move`. No sampler changes `.grad`.

    Args:
        params: Parameters, named parameters or groups. A group may set its own `lr`, `prior`,
            `temperature` and options of the subclass.
        lr: The step size, with the meaning that it has in `torch.optim.SGD`.
        num_data: N, the number of rows in the whole training set, over all processes.
        prior: One of `tl.priors`, or an elementwise `torch.distributions` object. `None` is flat;
            you may then add `-log_prior / N` to the loss.
        temperature: 1 gives the posterior, and 0 an optimizer.
        chains: The length of a leading axis of independent chains that every parameter has.
            It is found without asking for the parameters of a `tl.Ensemble`.
        seed: Seeds the sampler's own noise. `None` draws a seed from torch's global generator.
            Two samplers with one seed make the same noise, so give each its own.
        **options: A subclass's further options for each group.

    Attributes:
        steps: The number of steps taken.
        restarts: How often a diverged chain was restarted; see `allow_restarts`.
        noise: The sampler's noise stream.
        independent: In a process group all ranks take rank 0's seed at their first step, so that
            replicas stay identical. Set this to True for a chain of its own on each rank, or for
            a sampler that only one rank runs.
    """

    _clipping: ClipWatch | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        num_data: int,
        prior: PriorLike = None,
        temperature: float = 1.0,
        chains: int | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        require_positive("num_data", num_data)
        if chains is not None:
            require_count("chains", chains)
        self.noise = NoiseStream(seed)
        self.steps = 0
        self.restarts = 0
        self.independent = False
        self._seed = self.noise.seed
        self._seed_was_chosen = seed is not None
        self._has_met_ranks = False
        self._chains = self._stated_chains = chains
        self._restart_steps = 0
        self._restart_model: nn.Module | None = None
        common = {"lr": lr, "num_data": num_data, "prior": prior, "temperature": temperature}
        super().__init__(params, {**common, **options})
        register_sampler(self)

    @property
    def num_data(self) -> int:
        """N. Set it when the training set grows."""
        return self.param_groups[0]["num_data"]

    @num_data.setter
    def num_data(self, value: int) -> None:
        require_positive("num_data", value)
        for options in (self.defaults, *self.param_groups):
            options["num_data"] = value

    @property
    def seed(self) -> int:
        """The seed that was given or drawn."""
        return self._seed

    @property
    def chains(self) -> int | None:
        """The length of the parameters' leading axis of chains, or None if they have none."""
        # Until the first step, a callback may still swap the parameters for stacked ones.
        if self.steps == 0:
            self._chains = count_chains(self._parameters(), self._stated_chains)
        return self._chains

    @property
    def exploring(self) -> bool:
        """Whether a cyclical schedule has switched the noise off for the next step."""
        return is_exploring(self.param_groups[0])

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters, after checking them and its options."""
        super().add_param_group(dict(param_group))
        group = self.param_groups[-1]
        try:
            group.update(prior=as_prior(group["prior"]), exploring=False, shared={})
            self._check_group(group)
            self._chains = count_chains(self._parameters(), self._stated_chains)
        except Exception:
            self.param_groups.pop()
            raise

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step with the gradients in `.grad`, or with those that `closure` computes.

        Returns:
            What the closure returned.

        Raises:
            DivergenceError: A gradient is not finite. Parameters and state are left as they were.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._clipping = self._clipping or ClipWatch()
        self._clipping.look(self.steps, self.param_groups)
        if self._advance():
            self.steps += 1
        return loss

    def allow_restarts(self, steps: int, model: nn.Module | None = None) -> None:
        """During the first `steps` steps, restart a diverged chain from a healthy one.

        Each restart gives a `SamplerWarning` and counts in `restarts`. A restart makes two chains
        alike for a while, so `steps` should end well before the burn-in does.

        Args:
            steps: For how many steps from the start of the run.
            model: The `Ensemble`, if it has buffers such as BatchNorm's to be copied too.
        """
        require_count("steps", steps, minimum=0)
        self._restart_steps, self._restart_model = steps, model

    def diagnostics(self) -> dict[str, Tensor]:
        """Readings at the last step, averaged over coordinates: one number a chain.

        `kinetic_temperature` exceeds the temperature as far as minibatch noise or too large a
        step heats the chain. Samplers with momentum add `friction`, and those with a thermostat
        `gradient_noise`. Before the first step there are no readings.
        """
        groups = [group for group in self.param_groups if "kinetic_temperature" in group["shared"]]
        readings = [self._readings(group) for group in groups]
        sizes = [sum(each.numel() for each in trainable(group)) or 1 for group in groups]
        weights = torch.tensor(sizes, dtype=torch.float64) / sum(sizes)
        return {
            name: weights @ torch.stack([each[name].to(weights) for each in readings])
            for name in (readings[0] if readings else ())
        }

    @torch.no_grad()
    def configurational_temperature(self) -> Tensor:
        """Each chain's mean of `theta * N * g` over its coordinates, from the present `.grad`.

        Call it between `backward` and `step`. Under the target its expectation is the
        temperature; one reading is noisy, so average many.
        """
        blocks = self._blocks()
        if not blocks:
            raise RuntimeError("there are no gradients: call this between backward() and step()")
        virial = torch.zeros(self.chains or 1, dtype=torch.float64)
        for block in blocks:
            pairs = zip(block.values, block.full_gradients(), strict=True)
            virial += block.total([value * gradient for value, gradient in pairs])
        return virial * self.num_data / sum(block.size for block in blocks)

    def state_dict(self) -> dict[str, Any]:
        """All that a resumed run needs. It loads under `torch.load(weights_only=True)`."""
        run = {
            "kind": self._kind(),
            "seed": self._seed,
            "counter": self.noise.counter,
            "steps": self.steps,
            "restarts": self.restarts,
            "chains": self.chains or 1,
            "extra": self._extra_state(),
        }
        return storage.pack(super().state_dict(), run)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from what `state_dict` returned. State that does not fit changes nothing."""
        run, groups, state = storage.unpack(state_dict, self, self._kind(), self.chains or 1)
        # Torch would cast the state to each parameter's dtype, so it gets the groups alone.
        super().load_state_dict({"state": {}, "param_groups": groups})
        self.state.update(state)
        self.defaults["num_data"] = self.num_data
        self._seed = run["seed"]
        self.noise.load_state_dict(run)
        self.steps, self.restarts = run["steps"], run["restarts"]
        self._has_met_ranks = False
        self._load_extra_state(copy.deepcopy(run.get("extra", {})))

    def __getstate__(self) -> dict[str, Any]:
        # Torch keeps three attributes only. Hooks and a scheduler's patch of `step` stay behind.
        own = vars(self).items()
        return {name: value for name, value in own if not storage.is_torch_wiring(name)}

    def _move(self, block: Block) -> None:
        """Update `block.values` in place. A new sampler has this method, or `_update`."""
        update = self._update(block)
        if update is None:
            raise NotImplementedError
        update.apply(block)

    def _update(self, block: Block) -> Update | None:
        """The next move, if it is one call of a rule. Such a move can run in the compiled loop."""
        return None

    def _check_group(self, group: dict[str, Any]) -> None:
        """Refuse a group with invalid options. A subclass adds the checks of its own."""
        require_non_negative("lr", group["lr"])
        require_non_negative("temperature", group["temperature"])
        if group["num_data"] != self.num_data:
            raise ValueError("num_data belongs to the data set, so it cannot differ between groups")
        if group.get("weight_decay"):
            raise ValueError(
                "a sampler has no weight_decay. The same pull is "
                "prior=tl.priors.Normal((num_data * weight_decay) ** -0.5)"
            )
        for parameter in group["params"]:
            if parameter.requires_grad and not parameter.is_floating_point():
                raise TypeError(f"a sampler moves real parameters, and one is {parameter.dtype}")

    def _readings(self, group: dict[str, Any]) -> dict[str, Tensor]:
        """One group's part of `diagnostics`."""
        return {"kinetic_temperature": group["shared"]["kinetic_temperature"]}

    def _extra_state(self) -> dict[str, Any]:
        """Numbers and tensors to save, other than options, slots and `Block.shared`."""
        return {}

    def _load_extra_state(self, state: dict[str, Any]) -> None:
        """Take back what `_extra_state` gave."""

    def _kind(self) -> str:
        """Names the dynamics in saved state, which loads only into a sampler of the same kind."""
        ours = (each for each in type(self).__mro__ if each.__module__.startswith("torch_lenkf."))
        return next(ours).__name__

    @torch.compiler.disable
    @torch.no_grad()
    def _advance(self, gradients: Mapping[Tensor, Tensor] | None = None) -> bool:
        """Move every group once, by `.grad` or else by `gradients`. False if nothing has one."""
        blocks = self._ready_blocks(gradients)
        if blocks:
            self._move_all(blocks)
        for block in blocks:
            block.commit()
        return bool(blocks)

    def _move_all(self, blocks: list[Block]) -> None:
        """Override this, in place of `_move`, for dynamics that couple the groups."""
        for block in blocks:
            self._move(block)

    def _ready_blocks(self, gradients: Mapping[Tensor, Tensor] | None = None) -> list[Block]:
        """The blocks of the next move: checked to be finite, and given the address of new noise."""
        self._meet_ranks()
        blocks = self._blocks(gradients)
        if (failure := divergence.find_failure(blocks)) is not None:
            if self.steps >= self._restart_steps or len(failure.chains) == blocks[0].chains:
                raise divergence.error(failure, self.param_groups, self.chains, self.steps + 1)
            divergence.restart(failure, blocks, self.state, self._restart_model, self.steps + 1)
            self.restarts += len(failure.chains)
        if blocks:
            address = self.noise.seed, self.noise.advance()
            for block in blocks:
                block.address = address
        return blocks

    def _blocks(self, gradients: Mapping[Tensor, Tensor] | None = None) -> list[Block]:
        """A block for each group that has something to move."""
        chains = self.chains or 1
        count = sum(len(group["params"]) for group in self.param_groups)
        blocks, first = [], 0
        for group in self.param_groups:
            blocks.append(Block(group, self.state, chains, range(first, count), gradients))
            first += len(group["params"])
        return [block for block in blocks if block.parameters]

    def _meet_ranks(self) -> None:
        """Settle the noise's seed with the other processes. Call it before drawing from `noise`."""
        if not self._has_met_ranks:
            self.noise.seed = shards.seed_of_this_rank(
                self._seed, chosen=self._seed_was_chosen, independent=self.independent
            )
            if not self.independent:
                self._seed = self.noise.seed
            self._has_met_ranks = True

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]
