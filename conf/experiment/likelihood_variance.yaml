# @package _global_
members: 50
# Estimates for each histogram, and the numbers of components to draw one for.
replicates: ${by_scale:20,2000,10000}
example_sizes: [2, 6]

# The Metropolis-Hastings samplers.
size: 50
steps: ${by_scale:10,1000,5000}
proposal_std: 0.8

# The members needed: at these numbers of components, over so many data sets and estimates.
sizes:
  enkf: ${by_scale:[2,3],[2,4,8,16,32,50],[2,4,6,8,10,20,30,40,50]}
  particle: ${by_scale:[2,3],[1,2,4,6,8],[1,2,3,4,5,6,7,8,9,10]}
datasets: ${by_scale:3,100,100}
replicates_each: ${by_scale:3,5,20}
most_members: 100000
