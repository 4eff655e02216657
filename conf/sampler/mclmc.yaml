name: mclmc
_target_: torch_lenkf.MCLMC
# It needs all rows in every batch, and tunes its own step from this one.
lr: ${sgd_lr}
temperature: 1.0
