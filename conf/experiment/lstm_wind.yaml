# @package _global_
# lenkf_published may be added.
methods: [lenkf, sgd, persistence, climatology]

data:
  # A NetCDF file and the name of its field. null means the shipped NCEP winds.
  path: null
  variable: null
  # null reads all of them.
  months: ${by_scale:18,300,300}
  # Keeps every so many rows and columns of your file.
  stride: 1
  # For files that do not describe themselves.
  time_dimension: null
  select: {}
  land_mask: null
  missing_value: null
  # Rows and columns to which the shipped winds are interpolated. The paper has 1,470 points.
  grid: ${by_scale:[3,4],null,[30,49]}

# The first month that counts in the scores. The settings below were chosen on months 1 to 150.
score_from: ${by_scale:13,151,151}
# The level and the scale of the data come from so many months at the start.
scale_months: 24
# They are scaled so that the cell's input has about this length, whatever the number of points.
input_length: 8.0
# In the figures.
shown_points: ${by_scale:1,4,4}
shown_months: ${by_scale:1,6,6}

lags: 6
hidden: 20
members: ${by_scale:3,20,100}
iterations: ${by_scale:2,10,10}
# A run whose weights would need more memory is refused.
max_gigabytes: 8

# Arguments of OnlineRNN.
lenkf:
  drift_var: 1.0e-5
  memory: 200
  hidden_var: 1.0e-3
  readout_var: 0.3
  readout_drift: 5.0e-3
lenkf_published:
  published: true
  drift_var: 1.0e-4
  hidden_var: 1.0e-4
  noise_var: 1.0e-4
  # In noise variances.
  readout_var: 0.0
  readout_drift: 1.0
sgd:
  lr: 0.003
