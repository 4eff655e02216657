name: sgnht
_target_: torch_lenkf.SGNHT
lr: ${sgd_lr}
temperature: 1.0
momentum: 0.9
