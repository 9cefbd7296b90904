path: ??? # a code.json, an AFF3CT .pc order, or another tool's file with the keys below
format: null # info_indices, frozen_indices, info_mask, frozen_mask, best_first, worst_first,
# high_is_best, low_is_best, precoding or constraints
index_base: null # for indices: 0, or 1 as in MATLAB
index_order: null # bit_reversed or reversed, if the file numbers the bits of u thus
message_order: null # the same again, if that tool fills the free bits in the order of its numbers
column: null # the column or variable, if the file has several
n: null # the block length, for indices
k: null # the message bits, for an order
crc: null
order: null # by default natural, as in other tools; a model with memory needs bit_reversed
frozen_seed: null # for pseudo-random frozen values in place of zeros
systematic: null
convolution: null # for a PAC code, such as 0o133
guard_n0: null # these five are as in design
guard_xi: null
max_column_weight: null
scheme: null
noise: null
