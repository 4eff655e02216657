"""Hydra configuration of the `torch-lenkf` command."""
