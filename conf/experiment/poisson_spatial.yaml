# @package _global_
# lenkf_published and mcmc_enkf_published run the two as the paper prints them.
methods: [lenkf, mcmc_enkf]
datasets: ${by_scale:1,2,10}
stages: ${by_scale:4,80,80}
# The first stage that counts in the scores.
score_from: ${by_scale:2,30,30}

size: ${by_scale:30,300,300}
# The weights of a location's own last value, and of those of its two neighbours.
transition: {own: 0.3, next: 0.3, previous: 0.3}
# Both are variances.
process_noise: 1.0
observation_noise: 0.01
correlation_length: 1.0
observed_share: 0.9

members: 20
# Of both filters, at each stage. The LEnKF stops sooner if it has converged.
iterations: 20
# The LEnKF keeps iterations - burn_in draws a member. null burns half of the iterations.
burn_in: null
taper_radius: 8.0
