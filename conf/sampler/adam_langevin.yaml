name: adam_langevin
_target_: torch_lenkf.AdamLangevin
lr: ${adam_lr}
temperature: 1.0
betas: [0.9, 0.999]
