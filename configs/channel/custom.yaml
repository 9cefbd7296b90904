# Your own function x -> y, or a class whose instances are one. Add arguments with +channel.NAME=.
_target_: ???
