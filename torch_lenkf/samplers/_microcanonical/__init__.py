"""The machinery of `MCLMC`."""
