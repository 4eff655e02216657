name: sghmc
_target_: torch_lenkf.SGHMC
lr: ${sgd_lr}
temperature: 1.0
momentum: 0.9
