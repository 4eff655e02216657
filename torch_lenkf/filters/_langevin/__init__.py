"""The machinery of the LEnKF filter: a Gaussian fit of a stage's posterior, and chains on it."""
