"""What all the callbacks do: keep Lightning's training loop from changing the target."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch.optim import Optimizer

from torch_lenkf.callbacks.checks import check_settings
from torch_lenkf.callbacks.packages import EitherCallback
from torch_lenkf.control_variates import ControlVariates
from torch_lenkf.samplers.base import Sampler
from torch_lenkf.samplers.wrappers import mend_short_window

_CONTROL_VARIATES = "control_variates"


class SamplerCallback(EitherCallback):
    """Checks the trainer's settings, mends short accumulation windows and saves control variates.

    Of several such callbacks on one trainer, the first does this for all.
    """

    _sampler: Sampler | None = None
    _is_first = False
    _window = 0  # The batches behind the gradient so far.
    _saved_anchors: dict[str, Any] | None = None

    # Lightning passes over a hook that is not callable. Calling these empty ones in every step
    # would cost about as much as all that the callbacks do between draws.
    on_train_batch_start: Any = None
    on_before_zero_grad: Any = None
    on_before_backward: Any = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Find the sampler, check the settings, and restore control variates."""
        samplers = (each for each in trainer.optimizers if isinstance(each, Sampler))
        self._sampler = next(samplers, None)
        ours = (each for each in callbacks_of(trainer) if isinstance(each, SamplerCallback))
        self._is_first = next(ours) is self
        self._window = 0
        saved, self._saved_anchors = self._saved_anchors or {}, None
        if self._is_first and self._sampler is not None:
            check_settings(trainer, self._sampler)
            for name, controlled in _control_variates(pl_module).items():
                if name in saved:
                    controlled.load_state_dict(saved[name])

    def on_after_backward(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Count this batch into the accumulation window."""
        self._window += 1

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        """Make the gradient of a short window, such as an epoch's last, a mean over that window.

        Lightning divides every loss by `accumulate_grad_batches`, however few batches were
        left. To a sampler that is a step with a weaker likelihood.
        """
        actual, self._window = self._window, 0
        if self._is_first and self._sampler is not None:
            mend_short_window(optimizer, actual, trainer.accumulate_grad_batches)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Add the anchors of the module's control variates."""
        if self._is_first and (found := _control_variates(pl_module)):
            checkpoint[_CONTROL_VARIATES] = {name: found[name].state_dict() for name in found}

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Keep the anchors until training starts: the module may make its control variates late."""
        if trainer.state.fn == "fit":
            self._saved_anchors = checkpoint.get(_CONTROL_VARIATES)

    def _steps(self, trainer: Trainer) -> int:
        """The steps really taken. Lightning also counts those that a gradient scaler skips."""
        return trainer.global_step if self._sampler is None else self._sampler.steps


def callbacks_of(trainer: Trainer) -> list[Callback]:
    """The trainer's callbacks, an attribute that Lightning does not declare."""
    return vars(trainer)["callbacks"]


def _control_variates(module: LightningModule) -> dict[str, ControlVariates]:
    attributes = vars(module).items()
    return {name: value for name, value in attributes if isinstance(value, ControlVariates)}
