"""Random linear-Gaussian problems of widely varied scale and conditioning, solved to 60 digits."""

from dataclasses import dataclass

import mpmath
import numpy as np
import torch

from torch_lenkf.filters import Estimate, StateSpaceModel


@dataclass
class Problem:
    mean: np.ndarray
    covariance: np.ndarray
    transition: np.ndarray
    process_noise: np.ndarray
    operator: np.ndarray
    variances: np.ndarray
    data: np.ndarray
    dtype: torch.dtype

    def model(self):
        return StateSpaceModel(
            self.transition,
            initial_mean=torch.tensor(self.mean, dtype=self.dtype),
            initial_covariance=self.covariance,
            process_noise=self.process_noise,
            operator=self.operator,
            observation_noise=self.variances,
        )

    def exact(self):
        """The distribution of the last state."""
        with mpmath.workdps(60):
            mean, covariance, transition, noise = (
                mpmath.matrix(each.tolist())
                for each in (self.mean, self.covariance, self.transition, self.process_noise)
            )
            for values in self.data:
                mean, covariance = transition * mean, transition * covariance * transition.T + noise
                for index in np.flatnonzero(~np.isnan(values)):
                    row = mpmath.matrix(self.operator[index].tolist()).T
                    cross = covariance * row.T
                    gain = cross / ((row * cross)[0] + self.variances[index])
                    mean = mean + gain * (values[index] - (row * mean)[0])
                    covariance = covariance - gain * cross.T
            moments = [[float(mean[i]), float(covariance[i, i])] for i in range(len(mean))]
        return Estimate(*torch.tensor(moments, dtype=torch.float64).T)

    def regression(self):
        """The rows and targets, with noise of variance 1, of a problem whose state is static."""
        stage, index = np.nonzero(~np.isnan(self.data))
        std = np.sqrt(self.variances[index])
        return self.operator[index] / std[:, None], self.data[stage, index] / std


def random_problem(seed, static=False):
    """Units differ by 8 decades, the prior's condition reaches 1e8, and the data are 1e-6 to 10
    times as wide as the forecast. A quarter of them are missing."""
    rng = np.random.default_rng(seed)
    size, observations = rng.integers(1, 5), rng.integers(1, 7)
    units = 10 ** (rng.uniform(-2, 2) + rng.uniform(0, 2) * rng.uniform(-1, 1, size))

    def rotation():
        return np.linalg.qr(rng.normal(size=(size, size)))[0]

    root = units[:, None] * rotation() * np.logspace(0, -rng.uniform(0, 4), size)
    rank = 0 if static else rng.choice([0, 1, size])
    noise_root = units[:, None] * rng.normal(size=(size, rank)) * 10 ** rng.uniform(-3, 0)
    transition = np.eye(size) if static else units[:, None] * 0.95 * rotation() / units
    operator = rng.normal(size=(observations, size)) / units
    std = 10 ** (rng.uniform(-5, 0) + rng.uniform(-1, 1, observations))
    mean = units * rng.normal(size=size) * 10 ** rng.uniform(-1, 1.5)

    state, data = mean + root @ rng.normal(size=size), []
    for _ in range(3):
        state = transition @ state + noise_root @ rng.normal(size=rank)
        data.append(operator @ state + std * rng.normal(size=observations))
    missing = rng.uniform(size=(3, observations)) < 0.25
    missing[0, 0] = False
    return Problem(
        mean,
        root @ root.T,
        transition,
        noise_root @ noise_root.T,
        operator,
        std**2,
        np.where(missing, np.nan, data),
        torch.float64 if seed % 2 else torch.float32,
    )
