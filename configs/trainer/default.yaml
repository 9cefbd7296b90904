# Each model's file sets the first five to what suits it.
steps: 1000
batch_size: 32 # blocks in a step, on each device; auto takes fewer if n=auto makes them long
n: 32 # their length; auto makes it at least eight times the window
optimizer: adam # or soap
learning_rate: 0.01 # at its peak
validate_every: 200 # steps between validations; each also writes last.ckpt
validation_n: 1024 # far longer than n, to expose a model that fails at depth
validation_frames: 48
patience: 5 # on a capture, stop after this many validations without a gain
test_frames: 512 # blocks of 1024 bits behind the reported information rate
dine_steps: 0 # steps that learn E inside DINE, after which it is frozen; model=dine sets it
devices: 1 # GPUs, or CPU processes, that train together through DDP
num_nodes: 1 # machines with that many each, on which Slurm's srun has started this command
equaliser: auto # start from least squares; auto does so on captures and with several bits a symbol
max_states: 64 # the most that a neural_trellis with model.states=auto may end with
tutor: false # whether an nsc without a teacher gets a quickly trained trellis for one
mixed_precision: false # bfloat16 in the networks, on NVIDIA's GPUs from sm_80 on
