# The keys of a command that reads an array from a file and writes another file.
defaults:
  - common
  - _self_

source: ???
target: ???
key: null # the variable, if the source has several
columns: null # its columns, by name or from position 0
dtype: null # for bare samples whose name does not tell, such as complex64
transpose: false # true if frames are columns
