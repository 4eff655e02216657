# @package _global_
scenarios: [heavy_tails, rainfall, unknown_exponent]
methods: [genkf, enkf, particle, exact]
datasets: ${by_scale:1,20,100}

# The Gibbs EnKF, as the paper sets it.
members: 30
iterations: {heavy_tails: 3, rainfall: 1, unknown_exponent: 3}
taper_radius: 20
# The EnKF and the particle filter.
baseline_members: 100
exact:
  chains: ${by_scale:2,5,5}
  iterations: ${by_scale:6,90,300}

# The figure of error against time: the numbers of members to try.
cost:
  datasets: ${by_scale:1,5,20}
  genkf: ${by_scale:[5],[5,10,30,100],[5,10,20,30,50,100]}
  particle: ${by_scale:[30],[30,1000,30000],[30,300,3000,30000,100000]}
