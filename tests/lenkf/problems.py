"""Linear models with many chains, and the loop that samples them."""

import torch_lenkf as tl

OPTIMIZERS = [tl.LEnKF, tl.LinearLEnKF, tl.GaussNewtonLEnKF]


class Chains:
    """`outputs = inputs @ weight^T` for each chain, and a sampler of the weights."""

    def __init__(self, optimizer, start, lr, **options):
        self.weight = start.clone().requires_grad_()
        self.sampler = optimizer([self.weight], lr, chains=len(start), **options)
        self.moves_per_stage = self.sampler.defaults.get("iterations", 1)

    def outputs(self, inputs):
        flat = self.weight.flatten(0, 1) @ inputs.T
        return flat.view(*self.weight.shape[:2], -1).mT

    def backward(self, inputs, targets, share=1.0):
        loss = self.sampler.loss(self.outputs(inputs), targets)
        (share * loss).backward()
        return loss

    def stage(self, inputs, targets):
        def closure():
            self.sampler.zero_grad()
            return self.backward(inputs, targets)

        return self.sampler.step(closure)

    def run(self, inputs, targets, moves):
        for _ in range(moves // self.moves_per_stage):
            self.stage(inputs, targets)
        return self.weight.detach()
