"""The figures of each recipe."""
