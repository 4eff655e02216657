"""Lengths of time given in optimizer steps, in epochs, or as a fraction of the run."""

import math
import re
from numbers import Integral

from lightning.pytorch import Trainer

from torch_lenkf.errors import require_count

Duration = int | float | str

_EPOCHS = re.compile(r"\s*(\d+(?:\.\d+)?)\s*epochs?\s*")


def require_duration(name: str, value: Duration, minimum: int) -> None:
    """Refuse anything but a count of steps, a fraction below 1, or text like "3 epochs"."""
    if isinstance(value, Integral):
        require_count(name, value, minimum)
        return
    if isinstance(value, str) and (match := _EPOCHS.fullmatch(value)):
        valid = float(match[1]) > 0 or minimum == 0
    else:
        valid = isinstance(value, float) and (0 < value < 1 or value == minimum == 0)
    if not valid:
        raise ValueError(
            f"{name} must be a whole number of optimizer steps (500), a fraction of the run "
            f"between 0 and 1 (0.25), or a number of epochs ('3 epochs'), got {value!r}"
        )


def in_steps(name: str, value: Duration, minimum: int, trainer: Trainer) -> int:
    """The number of optimizer steps that `value` stands for in this trainer's run."""
    if isinstance(value, str):
        match = _EPOCHS.fullmatch(value)
        assert match is not None
        count, unit = float(match[1]), _steps_per_epoch(trainer)
    elif isinstance(value, float):
        count, unit = value, trainer.estimated_stepping_batches
    else:
        return int(value)
    if not 0 <= unit < math.inf:
        raise ValueError(
            f"{name}={value!r} cannot be turned into steps, because the length of the run or "
            "of the training data is unknown: give it as a number of optimizer steps"
        )
    return max(minimum, round(count * unit))


def _steps_per_epoch(trainer: Trainer) -> float:
    batches = trainer.num_training_batches
    return batches if batches == math.inf else math.ceil(batches / trainer.accumulate_grad_batches)
