"""Decompositions, sparse and linearised operators, and the limits that rounding sets."""
