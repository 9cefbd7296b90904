# A recording of what was sent, x, and what was received, y.
_target_: neuralpolar.Capture.read
path: ??? # .npz, .npy, .mat, CSV or other text, bare samples or SigMF
x_path: null # a second file, if x is not in the first
key: null # the variable whose columns hold both
x: null # variables or columns, by name or from position 0; by default those named x, tx or sent
y: null # likewise; by default y, rx or received
dtype: null # for bare samples whose name does not tell, such as complex64
x_dtype: null # the same for x_path
delay: auto # the samples by which y lags behind x
samples_per_symbol: null # whole or not; like the keys below, it is found unless you set it
bits_per_symbol: null # groups one column of bits, or keeps close levels apart
carrier: null # its offset, in cycles a symbol
phase_noise: null # the standard deviation of the carrier's phase step, in radians a symbol
looped: null # whether x was sent over and over
bursts: null # whether each row of x and y is a burst
track: null # whether to follow the clock, the carrier and the gain; false takes y as it is
symbols: null # use only this many symbols of x
packed: null # x is bytes of eight bits: big if the highest comes first, little, or false
split: [0.6, 0.2, 0.2] # consecutive training, design and test parts
ofdm: # for OFDM and DMT, with x as [symbols, carriers] and y as raw samples or as bins
  fft_size: null
  cyclic_prefix: null # in samples; a list is repeated along x
  carriers: null # the signed bin of each column of x, as numbers or ranges: [-26:-1,1:26]
  pilots: null # rows of 0 and 1, repeated along x; by default the cells that repeat
