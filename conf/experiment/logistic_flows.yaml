# @package _global_
# Example 1 under each of its priors, and Example 2.
parts: [informative, vague, example_2]

# The paper repeats everything 1,000 times, which takes hours on two cores.
example_1:
  rows: 100
  steps: ${by_scale:20,150,150}
  time: ${by_scale:0.5,10.0,10.0}
  sizes: ${presets.example_1.${scale}}

example_2:
  rows: ${by_scale:200,1000,1000}
  dimension: 50
  steps: ${by_scale:10,200,200}
  time: ${by_scale:0.1,10.0,10.0}
  sizes: ${presets.example_2.${scale}}
  aldi_repetitions: ${by_scale:1,4,10}
  variants:
    enkbf: {}
    enkbf_dropout: {dropout: 0.5}
    enkbf_dropout_minibatch: {dropout: 0.5, batch_size: 100}
    enkbf_light_dropout: {dropout: 0.2}
    enkbf_light_dropout_minibatch: {dropout: 0.2, batch_size: 100}

# The feedback particle filter's cost grows with the cube of its members.
presets:
  example_1:
    tiny:
      - {members: 50, repetitions: 2, fpf_repetitions: 2}
    quick:
      - {members: 50, repetitions: 120, fpf_repetitions: 40}
    paper:
      - {members: 50, repetitions: 250, fpf_repetitions: 120}
      - {members: 100, repetitions: 100, fpf_repetitions: 40}
      - {members: 200, repetitions: 60, fpf_repetitions: 16}
      - {members: 400, repetitions: 40, fpf_repetitions: 8}
  example_2:
    tiny:
      - {members: 20, repetitions: 2}
    quick:
      - {members: 20, repetitions: 40}
    paper:
      - {members: 20, repetitions: 60}
      - {members: 60, repetitions: 10}
      - {members: 100, repetitions: 10}
