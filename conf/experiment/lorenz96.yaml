# @package _global_
methods: [lenkf_published, lenkf, enkf, enkf_tapered]
datasets: ${by_scale:2,10,10}
stages: ${by_scale:6,100,100}
# The first stage that counts in the scores.
score_from: ${by_scale:3,21,21}

size: 40
forcing: 8.0
interval: 0.01
# Both are variances.
process_noise: 1.0
observation_noise: 1.0
observed_share: 0.5

members: 50
# The LEnKF keeps iterations - burn_in draws a member. null burns half of the iterations.
iterations: 20
burn_in: null
taper_radius: 8.0
# Of both EnKFs.
inflation: 1.0
