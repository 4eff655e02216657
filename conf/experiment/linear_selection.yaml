# @package _global_
methods: [lenkf, lenkf_cv, sgld, psgld, sgnht]

data:
  rows: ${by_scale:400,20000,50000}
  test_rows: ${by_scale:50,2000,5000}
  features: ${by_scale:20,1000,2000}

prior: {spike_var: 0.01, slab_var: 1.0, slab_probability: 0.0005}
chains: ${by_scale:3,50,100}
batch_size: ${by_scale:20,100,100}
# Kept from each chain, over the last quarter of the run.
draws: ${by_scale:2,25,50}
start_std: 0.01

# The paper's steps, converted. A schedule is lr / max(1, step / hold) ** power.
lenkf:
  sampler:
    _target_: torch_lenkf.LinearLEnKF
    lr: 0.631
  steps: ${by_scale:8,1000,10000}
  schedule: {hold: 100, power: 0.6}
  chains: ${chains}
  start_std: ${start_std}

lenkf_cv:
  sampler: ${lenkf.sampler}
  anchor:
    start: ${by_scale:4,200,500}
    refresh_every: ${by_scale:2,200,1000}
  steps: ${by_scale:8,1500,4000}
  # What noise remains widens the posterior by about lr * features / batch_size.
  schedule:
    hold: 100
    power: ${by_scale:1,1.6,1.5}
  chains: ${chains}
  start_std: ${start_std}

# The three below are appendix A's parallel runs. Section 4.1 runs one chain of each, for
# 20,000, 10,000 and 15,000 steps.
sgld:
  sampler:
    _target_: torch_lenkf.SGLD
    lr: 1.585e-3
  steps: ${by_scale:8,1000,1000}
  schedule: {hold: 1000, power: 0.6}
  chains: ${chains}
  start_std: ${start_std}

psgld:
  sampler:
    _target_: torch_lenkf.pSGLD
    lr: 1.981e-3
    # Adapts for ever, as published.
    warmup: null
  steps: ${by_scale:8,1000,1000}
  schedule: {hold: 1000, power: 0.6}
  chains: ${chains}
  start_std: ${start_std}

# At 50,000 rows this is a time step of 1e-4 and an injected friction of 10.
sgnht:
  sampler:
    _target_: torch_lenkf.SGNHT
    lr: 5.0e-4
    momentum: 0.999
  steps: ${by_scale:8,1000,1000}
  schedule: {hold: 1, power: 0}
  chains: ${chains}
  start_std: ${start_std}
