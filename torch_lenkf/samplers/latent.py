"""The latent of variance splitting, which stands between a model's output and its data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lenkf.kernels.noise import NoiseStream
from torch_lenkf.samplers.measurement import Measurement


class Latent(NamedTuple):
    """One batch's latent, and what it was last drawn given.

    Attributes:
        value: `gamma`, `[draws, chains, batch, ...]`.
        outputs: The model's outputs `f`, `[chains, batch, ...]`.
        targets: The observations.
    """

    value: Tensor
    outputs: Tensor
    targets: Tensor

    def belongs_to(self, outputs: Tensor, targets: Tensor) -> bool:
        """Whether these come from the same batch."""
        return outputs.shape == self.outputs.shape and torch.equal(targets, self.targets)


class Splitting:
    """The model `gamma = f + N(0, split V)`, `y = gamma + N(0, (1 - split) V)`.

    The parameters feel only the latent's mean, which the temperature must not change. So the
    temperature scales the latent's Gaussian noise, and never enters an imputation.
    """

    def __init__(self, measurement: Measurement, split: float, noise: NoiseStream) -> None:
        self.measurement = measurement
        self.split = split
        self.noise = noise

    def conditional(self, outputs: Tensor, data: Tensor, temperature: float) -> Tensor:
        """Draw the latent given the outputs and the Gaussian data `y`."""
        mean = torch.lerp(outputs, data, self.split)
        variance = self.split * (1 - self.split) * self.measurement.variance_like(outputs)
        return mean + (temperature * variance) ** 0.5 * self.noise.normal(mean.shape, mean)

    def published_start(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Start the latent at the data, as the papers do."""
        data = self.measurement.gaussian_data(outputs, targets, self.noise, self.split)
        return data.expand(-1, *outputs.shape)

    def advance(self, latent: Latent, epsilon: float, share: float, temperature: float) -> Tensor:
        """One forecast and one analysis of the latent.

        Args:
            latent: Where it stands.
            epsilon: The papers' step.
            share: What scales the drift and both noises: the papers have `n / N`.
            temperature: Scales the variance of both noises.
        """
        value, outputs, targets = latent
        variance = self.measurement.variance_like(outputs)
        first, second = self.split * variance, (1 - self.split) * variance
        forecast_noise, data_noise = self.noise.normal((2, *value.shape), value)

        forecast = torch.lerp(value, outputs, share * epsilon / (2 * first))
        forecast.add_(forecast_noise, alpha=math.sqrt(share * temperature * epsilon))

        data = self.measurement.gaussian_data(forecast, targets, self.noise, 1 - self.split)
        perturbed = data - (2 * share * temperature * second) ** 0.5 * data_noise
        return torch.lerp(forecast, perturbed, epsilon / (epsilon + 2 * second))

    def score(self, value: Tensor, outputs: Tensor) -> Tensor:
        """The gradient of `-log N(gamma; f, split V)` in `f`, averaged over the draws."""
        return (outputs - value.mean(0)) / (self.split * self.measurement.variance_like(outputs))
