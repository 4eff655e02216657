name: lenkf
_target_: torch_lenkf.LEnKF
lr: ${sgd_lr}
temperature: 1.0
# The module computes its loss as self.optimizers().loss(outputs, targets).
noise_var: 1.0
