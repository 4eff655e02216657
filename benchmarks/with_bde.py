"""One fit of `bde`, for `time_to_bde`. It runs in bde's environment, and trades arrays by file."""

import os
import sys
import time

import numpy as np


def main(path: str) -> None:
    """Read the rows from `path`, and write the predictions there."""
    # bde shares its members among JAX's devices, so each core is made one.
    os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={os.cpu_count()}"
    from bde import BdeRegressor

    with np.load(path) as stored:
        given = dict(stored)
    warmup, samples, thinning = given["steps"].tolist()
    regressor = BdeRegressor(
        n_members=10,
        hidden_layers=[16] * 4,
        seed=int(given["seed"]),
        epochs=1000,
        patience=20,
        warmup_steps=warmup,
        n_samples=samples,
        n_thinning=thinning,
    )
    start = time.process_time()
    regressor.fit(given["x"], given["y"])
    seconds = time.process_time() - start
    mean, sd = regressor.predict(given["test"], mean_and_std=True)
    np.savez(path, mean=np.asarray(mean), sd=np.asarray(sd), seconds=seconds)


if __name__ == "__main__":
    main(sys.argv[1])
