# @package _global_
# The paper describes the model but runs no experiment, so these sizes are ours.
peak_intensity: 20.0

# The model: max_intensity * sigmoid(a Gaussian process of random Fourier features).
max_intensity: 30.0
features: ${by_scale:8,24,40}
length_scale: 8.0
prior_std: 2.0

members: ${by_scale:30,150,300}
steps: ${by_scale:20,200,400}
warmup_time: ${by_scale:0.3,10.0,10.0}
draws: ${by_scale:1,10,20}
level: 0.95
