"""Preparing MNIST's images for a convolutional network."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

_MEAN, _STD = 33.3, 78.6  # Of the training set's bytes.


def scaled(images: Tensor) -> Tensor:
    """Bytes `[rows, 28, 28]` as standardised floats `[rows, 1, 28, 28]`."""
    return images[:, None].float().sub(_MEAN).div_(_STD)


def rotated(images: Tensor, degrees: float) -> Tensor:
    """Images `[rows, 28, 28]` turned anticlockwise about their centre, on a black ground."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    matrix = torch.tensor([[[cos, -sin, 0.0], [sin, cos, 0.0]]])
    channels = images[None].float()
    grid = F.affine_grid(matrix, list(channels.shape), align_corners=False)
    return F.grid_sample(channels, grid, align_corners=False)[0]


def shuffled_batches(images: Tensor, digits: Tensor, batch_size: int) -> DataLoader:
    """A loader that cuts each batch from the tensors at once, and not row by row."""
    rows = TensorDataset(images, digits)
    batches = BatchSampler(RandomSampler(rows), min(batch_size, len(rows)), drop_last=True)
    return DataLoader(rows, batch_size=None, sampler=batches)
