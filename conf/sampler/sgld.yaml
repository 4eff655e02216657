name: sgld
_target_: torch_lenkf.SGLD
lr: ${sgd_lr}
temperature: 1.0
