"""Samplers in other libraries' training loops. Import `.transformers` or `.accelerate` by name."""
