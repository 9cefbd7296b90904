defaults:
  - common
  - _self_
  - channel: ising
  - input: uniform
  - trainer: default
  - model: auto
  - experiment: null

teacher: null
resume: null

hydra:
  job:
    name: train
  help:
    header: |-
      neuralpolar train channel=ising model=neural_trellis out=runs/ising

      Learn a decoder from samples of a channel. Writes model.safetensors, last.ckpt and
      TensorBoard logs, and measures the information rate on samples that it has not seen.

        channel=NAME        a simulator, or channel=capture channel.path=FILE
        model=NAME          nsc, nsc_paper, neural_trellis, mine or dine; nsc_large for a GPU;
                            neural_drift if the channel deletes or inserts. The default is nsc
                            on a simulator, and one that suits a recording or deletions
        input=NAME          uniform, bernoulli or markov; learned looks for the best one, and with
                            input.n=N input.rate=R for the best at that size of code
        trainer.steps=N     train for longer or shorter
        trainer.max_states=N  cap a neural_trellis, which otherwise sizes itself
        teacher=FILE        learn from another model's posteriors instead of hard bits
        trainer.devices=N   train on several GPUs or CPU processes
        trainer.num_nodes=N train on several machines, under Slurm's srun
        resume=DIR          continue that run, with its settings; or name its last.ckpt
        resume=true         continue the run in out=, or start it if there is none
