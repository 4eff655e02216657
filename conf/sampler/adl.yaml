name: adl
_target_: torch_lenkf.AdL
lr: ${sgd_lr}
temperature: 1.0
momentum: 0.9
friction: scalar
