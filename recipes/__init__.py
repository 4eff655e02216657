"""Experiments run by the `torch-lenkf` command. Each reads as an example of the public API."""
