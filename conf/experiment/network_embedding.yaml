# @package _global_
# degree is a baseline: the product of the two nodes' degrees.
methods: [dsnl, dld, degree]

data:
  # An edge list: sender, receiver, time. null means CollegeMsg.
  path: null
  simulate: ${by_scale:true,false,false}
  # Counted from 1. null is the first day of your file, and the eighth of CollegeMsg.
  first_day: null
  days: ${by_scale:3,25,25}
  # Keeps so many of the nodes with the most links in those days. null keeps all.
  nodes: ${by_scale:20,200,672}
  # For files that do not describe themselves.
  columns: null
  time_format: null
  day_length: null
  encoding: null

dimensions: 5
# Standard deviations: of the first positions, of a day's move, and of a day's passing offset.
initial_std: 1.0
drift_std: 0.1
offset_std: 0.1
# DSNL's probability of a link beyond two nodes' reach.
background: 0.001
# DLD's popularity and activity effects, which are equal where links have no direction.
coefficient: 1.5

members: ${by_scale:3,10,20}
iterations: ${by_scale:2,20,20}
# Each iteration sees as many pairs as so many nodes have.
batch_nodes: ${by_scale:10,100,250}
# The variance of an iteration's noise, over that of a day's move. The paper's is 1.4 to 0.9.
step: 1.0
