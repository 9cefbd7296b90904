# Independent, equally likely input bits.
process: uniform
