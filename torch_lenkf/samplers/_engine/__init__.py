"""Machinery that all samplers share."""
