"""Compiled code that runs a tape: the loss and gradient of a dense network, for many steps.

`kernels.tracing` writes the tapes. The code here is compiled once, and serves every network.
"""
