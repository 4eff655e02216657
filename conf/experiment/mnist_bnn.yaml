# @package _global_
defaults:
  - /sampler: adam_langevin
  - _self_

methods: ['${sampler.name}', adamw, deep_ensemble, ivon, cyclical_sghmc, cyclical_adl, adam]
# Of the training set and of the test set. null takes all but the validation rows.
rows: ${by_scale:256,null,null}
test_rows: ${rows}
validation_rows: ${by_scale:64,2000,3000}
# Each method's budget, in passes over the training rows. Chains and members share it.
epochs: ${by_scale:2,2,12}
batch_size: 128

# The step of Adam and its kin, and that of the samplers whose step is SGD's.
adam_lr: 0.01
lr: 0.1
sgd_lr: ${lr}

# All samplers, and adam.
prior_std: 0.2
temperature: 1.0

# The sampler of the group. With search=true, its temperature is the highest that is tried.
sampler:
  temperature: ${temperature}
search: true
chains: 1
burn_in: 0.25
draws: ${by_scale:2,12,30}

# The cyclical samplers.
momentum: 0.9
cycles: ${by_scale:2,2,4}
explore: 0.5
draws_per_cycle: ${by_scale:1,4,6}

# The baselines. Each network of adamw and the ensemble is the best of its `checks`.
checks: ${by_scale:1,1,3}
members: ${by_scale:2,2,4}
adamw: {lr: '${adam_lr}', weight_decay: 0.05}
deep_ensemble: {lr: '${adam_lr}', weight_decay: 0.05}
ivon: {lr: 0.2, ess: 200000, hess_init: 0.1, weight_decay: 0.0002, beta2: 0.9999}

# In degrees. The rotated_ and shifted_ metrics are those at the largest.
angles: ${by_scale:[60],[0,20,40,60],[0,15,30,45,60,75,90]}
rotated_rows: ${by_scale:64,1000,2000}
shifted_rows: ${rotated_rows}
