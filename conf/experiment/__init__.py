"""Settings of each recipe."""
