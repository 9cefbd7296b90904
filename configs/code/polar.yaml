n: null # the block length; by default 1024
k: null # the message bits, without the CRC; give one of k, rate and target_fer
rate: null # k / n, rounded to a whole k
target_fer: null # as many bits as keep the frame error rate below this
crc: null # crc6, crc11, crc16, crc24a, crc24b, crc24c, crc32, or a polynomial such as 0x11021
order: null # bit_reversed by default; or natural, for memoryless decoders only
systematic: null # true puts the message in the codeword
matching: null # if n is no power of two: shorten, puncture, shorten_spread, repeat, or else the best
convolution: null # such as 0o133, or 1 for none; by default a design for a list chooses
interleaver: null # true or false; by default the code gets one if that helps, as in fading
method: monte_carlo # or gaussian, erasure, density_evolution or reed_muller
list_size: null # the list to design for; by default none, or in compare the one that decodes
mean_power: null # for PAM and QAM: shape the words to this share of the uniform power, or best
multilevel: null # true or false; by default PAM and QAM get a code on each level if that helps
shaping: most_likely # or shared: how a code for a non-uniform input picks its shaping bits
design_frames: null # the blocks that the design simulates; by default it depends on n and the model
guard_n0: null # for deletions: guard bands between blocks of 2^n0 bits; a list, or auto, searches
guard_xi: null # a larger value gives shorter bands; by default 0.1
max_column_weight: null # for a sparse generator: the most ones in a column
scheme: null # how columns are split: drs by default, adrs or kernel
noise: null # for adrs: random by default, or frozen
