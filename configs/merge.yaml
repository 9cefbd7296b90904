defaults:
  - common
  - _self_

source: ???

hydra:
  job:
    name: merge
  help:
    header: |-
      neuralpolar merge source=runs/shards out=runs/merged

      Add up the errors of `compare shard=0,1,2,3 shards=4 --multirun`, and write what compare does.

        source=DIR          the sweep's folder, or a list of the shards' folders
