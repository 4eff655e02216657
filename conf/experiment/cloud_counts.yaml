# @package _global_
data:
  # A table of counts: a row for each stage, and a column for each site along a line.
  # With null, counts are simulated.
  path: null
  # Marks for an empty cell besides NA, NaN and the like, such as [-999].
  missing: []
  # Columns to leave out, by name or position (1 is the first, -1 the last).
  ignore: []
  # These are told from the file. Where that is in doubt, a message asks for one.
  encoding: null
  delimiter: null  # comma, semicolon, tab, bar or space
  header_line: null  # 0 if there is no header
  decimal: null  # point or comma

simulated:
  sites: ${by_scale:12,60,60}
  stages: ${by_scale:4,80,80}
  # Clouds that drift to the right. The filters start from the paper's values instead.
  theta:
    stay: 0.3
    move_left: 0.05
    move_right: 0.55
    log_noise_std: -2.3
    log_shock_std: -0.5
    log_range: 1.6

# The share of each stage's counts that is hidden and predicted.
holdout: 0.1
# The standard deviation of each parameter's random walk.
drift: 0.05
repetitions: ${by_scale:1,1,10}

particles: ${by_scale:6,50,50}
members: ${by_scale:6,30,30}
taper_radius: 8
# In each particle of the particle filter: as many as take it the particle EnKF's time.
baseline_members: ${by_scale:6,300,300}
