# @package _global_
methods: [cyclical_sghmc, cyclical_adl, adam, deep_ensemble]
# Of the training set and of the test set. null takes all.
rows: ${by_scale:256,null,null}
# Each method's budget, in passes over the training set.
epochs: ${by_scale:2,2,12}
batch_size: 128
prior_std: 0.2

# The samplers.
lr: 0.1
momentum: 0.9
temperature: 1.0
cycles: ${by_scale:2,2,4}
explore: 0.5
draws_per_cycle: ${by_scale:1,4,6}

# Adam, alone and in the deep ensemble, whose members share the budget.
adam_lr: 0.01
members: ${by_scale:2,2,4}

# In degrees. The rotated_ metrics are those at the largest.
angles: ${by_scale:[60],[0,20,40,60],[0,15,30,45,60,75,90]}
rotated_rows: ${by_scale:64,1000,2000}
