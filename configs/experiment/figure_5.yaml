# @package _global_
# Figure 5 of "Data-Driven Neural Polar Codes for Unknown Channels With and Without Memory":
# Honda-Yamamoto coding on the Ising channel. The shipped model ising-shaped has the input with
# the highest information rate. The last model learns one for this size of code instead.
decoders:
  - {label: "Uniform input, exact trellis", decoder: sct, input: uniform}
  - {label: "Highest-rate input, exact trellis", decoder: sct, input: ising-shaped}
  - {label: "Highest-rate input, neural trellis", decoder: ising-shaped}
  - {label: "Highest-rate input, NSC", model: nsc, teacher: ising-shaped, steps: 2000}
  - label: Input for N = 1024, neural trellis
    model: neural_trellis
    input:
      process: learned
      estimator: null
      states: null
      smoothing: null
      steps: ${trainer.steps}
      n: 1024
      rate: 0.375
code:
  n: [32, 64, 256, 1024]
  rate: 0.375
  design_frames: 2000
max_frames: 4000
min_frame_errors: 200
