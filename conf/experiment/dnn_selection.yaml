# @package _global_
methods: [lenkf, gauss_newton, sgld, psgld]

data:
  # The response's first term. ratio: 10 x2 / (1 + x1^2), which the paper's Table 1 fits.
  # printed: 10 x1^2 / (1 + x2^2), as its equation 30 reads.
  response: ratio
  rows: ${by_scale:400,200000,2000000}
  test_rows: ${by_scale:50,5000,20000}
  features: ${by_scale:8,99,99}

hidden: [5, 5, 5]
# The compiled loop. Without it, `fused` still compiles the forward and backward pass.
compiled: ${by_scale:false,true,true}
fused: false
prior: {spike_var: 0.05, slab_var: 1.0, slab_probability: 0.01}
chains: ${by_scale:2,20,20}
batch_size: ${by_scale:20,100,100}
# Kept from each chain, over the last quarter of the run.
draws: ${by_scale:2,5,25}
# An input is found if, in most draws, it moves the output by this share of the output's spread.
relevance:
  threshold: 0.03
  rows: ${by_scale:50,500,1000}

# The printed response has heavy tails, and most chains diverge at the paper's steps.
first_order_lr:
  ratio: {lenkf: 0.02, sgld: 0.01}
  printed: {lenkf: 0.005, sgld: 0.0025}

# With batches of 100 the networks underfit that response.
psgld_batch_size:
  ratio: ${batch_size}
  printed: ${by_scale:${batch_size},${batch_size},400}

# A schedule is lr / max(1, step / hold) ** power. The paper's epsilon is 2 lr / batch_size.
lenkf:
  sampler:
    _target_: torch_lenkf.LEnKF
    lr: ${first_order_lr.${data.response}.lenkf}
    split: 0.9
    iterations: 5
    decay: 0.9
    published: false
  steps: ${by_scale:4,12000,20000}
  # The paper holds its step constant, at which a chain diverges now and then. So the step is
  # held for half the run, and has fallen to a fifth when the first draw is kept.
  schedule:
    hold: ${by_scale:10000,6000,10000}
    power: 4
  chains: ${chains}
  start_std: 0.1

gauss_newton:
  sampler:
    _target_: torch_lenkf.GaussNewtonLEnKF
    lr: 0.5
  steps: ${by_scale:4,3000,10000}
  schedule:
    hold: ${by_scale:2,600,2000}
    power: 1
  chains: ${chains}
  start_std: 0.3

sgld:
  sampler:
    _target_: torch_lenkf.SGLD
    lr: ${first_order_lr.${data.response}.sgld}
  steps: ${by_scale:4,60000,100000}
  schedule: {hold: 10000, power: 1}
  chains: ${chains}
  start_std: 0.1

psgld:
  sampler:
    _target_: torch_lenkf.pSGLD
    lr: 0.01
    # Adapts for ever, as published.
    warmup: null
  batch_size: ${psgld_batch_size.${data.response}}
  steps: ${by_scale:4,60000,100000}
  schedule:
    hold: ${by_scale:2,6000,10000}
    power: 1
  chains: ${chains}
  start_std: 0.1
