"""How `sample` treats a network: train many chains with Adam, then sample at temperature 1."""
