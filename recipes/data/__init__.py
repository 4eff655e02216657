"""Readers and simulators of the data that the recipes use."""
