# @package _global_
methods: [sgld, langevin, adl, eadl]
examples: [gaussian, cosine, mixture]
batch_sizes: ${by_scale:[1,2],[1,3,9],[1,2,4,8,16]}
# Of the histograms behind the L1 errors.
bins: ${by_scale:20,100,500}
# Of eAdL's polynomials in the mixture example.
degree: 1

# Time steps and masses are in the paper's units. `chains` counts those of one batch size, and
# the first half of the steps is burn-in.
gaussian:
  chains: ${by_scale:4,300,600}
  steps: ${by_scale:6,3000,8000}
  time_step: 0.005
  sgld_time_step: 0.0005
  friction: scalar
  mass: 0.05
cosine:
  chains: ${by_scale:4,300,600}
  steps: ${by_scale:6,3000,12000}
  time_step: 0.01
  sgld_time_step: 0.01
  friction: scalar
  mass: ${by_scale:1,0.3,1}
mixture:
  chains: ${by_scale:4,150,200}
  steps: ${by_scale:6,2000,16000}
  time_step: 0.002
  sgld_time_step: 0.0002
  friction: matrix
  mass: 0.1
