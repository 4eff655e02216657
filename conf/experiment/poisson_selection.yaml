# @package _global_
data:
  rows: ${by_scale:400,50000,50000}
  test_rows: ${by_scale:50,2000,5000}
  features: ${by_scale:20,2000,2000}
  # Of the Gaussian noise in the log rate.
  noise_var: 0.25

prior: {spike_var: 0.001, slab_var: 1.0, slab_probability: 0.0005}
batch_size: ${by_scale:20,100,100}
# Kept from each chain, over the last quarter of the run.
draws: ${by_scale:2,10,25}

# The paper's step, converted. A schedule is lr / max(1, step / hold) ** power.
lenkf:
  sampler:
    _target_: torch_lenkf.LinearLEnKF
    lr: ${by_scale:0.05,0.208,0.208}
  steps: ${by_scale:8,1000,2000}
  schedule: {hold: 200, power: 0.6}
  chains: ${by_scale:3,20,50}
  start_std: 0.01
