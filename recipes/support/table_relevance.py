"""How much the predictions rely on each column."""

from collections.abc import Iterable

import torch
from torch import Tensor

import torch_lenkf as tl

from . import table_model
from .table_model import Description

_DRAWS = 200
_ROWS = 1000


def relevance(
    posterior: tl.Posterior,
    description: Description,
    data: tuple[Tensor, Tensor],
    groups: Iterable[list[int]],
    seed: int,
) -> Tensor:
    """The log-likelihood that a row loses when a column is shuffled, as `[draws, columns]`.

    `groups` gives the positions of each column's inputs. A small table is shuffled many times
    over, and of a large one a part is used.
    """
    generator = torch.Generator().manual_seed(seed)
    count = len(data[0])
    rows = torch.randperm(count, generator=generator)[:_ROWS].repeat(max(1, _ROWS // count))
    inputs, targets = data[0][rows], data[1][rows]
    donors = inputs[torch.randperm(len(rows), generator=generator)]

    posterior = table_model.thinned(posterior, _DRAWS)
    likelihood = table_model.likelihood(posterior, description)

    def fit(inputs: Tensor) -> Tensor:
        return likelihood.log_prob(posterior.predict(inputs), targets).mean(-1).flatten()

    intact, losses = fit(inputs), []
    for group in groups:
        shuffled = inputs.clone()
        shuffled[:, group] = donors[:, group]
        losses.append(intact - fit(shuffled))
    return torch.stack(losses, dim=1)
