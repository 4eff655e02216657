name: psgld
_target_: torch_lenkf.pSGLD
lr: ${adam_lr}
temperature: 1.0
warmup: 500
