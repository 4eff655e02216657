name: aldi
_target_: torch_lenkf.ALDI
lr: ${sgd_lr}
temperature: 1.0
