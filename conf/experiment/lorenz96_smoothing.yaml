# @package _global_
methods: [genks, augmented_enks, particle_gibbs]
datasets: ${by_scale:1,10,100}
stages: ${by_scale:3,10,10}

# The time between stages, and the Runge-Kutta steps that it is cut into.
interval: 0.2
substeps: 10
# The process noise is this share of the flow's own covariance.
noise_share: 0.2
# A variance.
observation_noise: 1.0

# Of genks and particle_gibbs.
members: 50
iterations: ${by_scale:4,60,100}
burn_in: ${by_scale:1,10,20}
start: 0.5

# Of genks and augmented_enks.
taper_radius: 8
time_taper_radius: 3

augmented:
  members: ${by_scale:50,1000,1000}
  drift: 0.1
