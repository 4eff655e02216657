"""The samplers that `sampler=NAME` chooses between."""
