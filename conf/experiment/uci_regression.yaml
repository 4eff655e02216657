# @package _global_
# Folders of data_dir/uci. One that is absent is replaced by simulated rows.
datasets: ${by_scale:[energy],${all_sets},${all_sets}}
all_sets: [concrete, energy, power-plant, airfoil, bikesharing]
splits: ${by_scale:1,1,20}
# The hidden units for the first three sets. The other two have four layers of 16.
hidden: 50
# The sd of the normal prior on every weight and bias.
prior_std: 1.0
# Options of tl.sample; null is its default. A run's length is in proportion to its draws.
sample:
  chains: ${by_scale:2,null,null}
  warmup: ${by_scale:20,null,null}
  draws: ${by_scale:4,12,null}
  batch_size: null
  time_limit: null
# The deep ensemble's steps of Adam on each set. 0 leaves it out.
ensemble_steps:
  concrete: ${by_scale:20,3000,10000}
  energy: ${by_scale:20,3000,10000}
  power-plant: ${by_scale:20,5000,10000}
  airfoil: ${by_scale:20,10000,30000}
  bikesharing: ${by_scale:20,20000,100000}
