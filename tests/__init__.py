"""A package, so that no installed package named `tests` can shadow this folder."""
