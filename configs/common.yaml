# The keys that every command takes. Hydra itself writes nothing.
defaults:
  - _self_
  - override /hydra/hydra_logging: none
  - override /hydra/job_logging: none

out: runs/${command:}-${now:%Y%m%d-%H%M%S}
overwrite: false
seed: 0
device: auto
imports: []

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: .
  job:
    chdir: false
  help:
    template: |
      ${hydra.help.header}
        out=DIR             where results go; under --multirun, DIR/0, DIR/1, ...
        overwrite=true      replace the results in an existing DIR
        seed=0              fixes every random draw
        device=auto         auto, cpu, cuda, cuda:N or mps
        imports=[MODULE]    modules to import first, which define models of your own

      Choose from a group with GROUP=NAME, and set its keys with GROUP.KEY=VALUE.

      $APP_CONFIG_GROUPS
      --cfg job prints the settings without running. --multirun runs every KEY=A,B,C.
      The settings now:

      $CONFIG
