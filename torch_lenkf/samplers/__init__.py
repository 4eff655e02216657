"""Samplers that take the place of a `torch.optim.Optimizer`: a base class, then one file each."""
