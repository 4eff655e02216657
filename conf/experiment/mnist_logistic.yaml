# @package _global_
methods: [sgld, adl_scalar, adl_diagonal, adl_matrix, sgld_control_variates, sample, enkbf, aldi]
components: ${by_scale:10,100,100}
reference_draws: ${by_scale:5,40,200}

# For the methods that run through Lightning. The paper runs one chain for a million steps.
batch_size: 100
chains: ${by_scale:2,8,16}
steps: ${by_scale:20,3000,10000}
burn_in: ${by_scale:0.3,0.6,0.3}
every: ${by_scale:2,10,20}

# Time steps are in the paper's units: SGLD's lr is num_data * time_step.
sgld:
  time_step: 1.0e-5
sgld_control_variates:
  time_step: 5.0e-5
adl:
  # The paper's time step of 1e-3 and mass of 1 need a far longer burn-in.
  time_step: 2.0e-3
  mass: 0.025
  injected_friction: 1.0

# Further runs of AdL, for Figure 14. A matrix friction needs some 3,000 steps to settle.
other_batch_sizes: ${by_scale:[300],[],[200,400]}

sample:
  draws: ${by_scale:20,100,null}
  warmup: ${by_scale:40,null,null}
enkbf:
  members: ${by_scale:20,150,300}
  steps: ${by_scale:10,40,150}
aldi:
  members: ${by_scale:20,130,250}
  warmup_time: ${by_scale:0.5,6.0,10.0}
  draws: ${by_scale:2,6,24}
