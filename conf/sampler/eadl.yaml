name: eadl
_target_: torch_lenkf.eAdL
lr: ${sgd_lr}
temperature: 1.0
momentum: 0.9
friction: scalar
# A function of the position, as in sampler.basis={_target_:my_code.basis,_partial_:true}.
basis: ???
