# @package _global_
# Folders of data_dir/uci. One that is absent is replaced by simulated rows.
datasets: ${by_scale:[energy],[concrete,energy,power-plant],[concrete,energy,power-plant]}
splits: ${by_scale:1,1,20}
hidden: 50
# The sd of the normal prior on every weight and bias.
prior_std: 1.0
# Options of tl.sample; null is its default.
sample:
  chains: ${by_scale:2,null,null}
  warmup: ${by_scale:20,null,null}
  draws: ${by_scale:4,null,null}
  batch_size: null
