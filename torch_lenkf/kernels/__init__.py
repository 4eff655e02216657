"""The noise stream, fused updates and Kalman algebra. Knows tensors and nothing else."""
