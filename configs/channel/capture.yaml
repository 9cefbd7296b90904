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
samples_per_symbol: null # by default the ratio of the lengths
bits_per_symbol: null # for x as one column of bits; by default the ratio of the lengths
split: [0.6, 0.2, 0.2] # consecutive training, design and test parts
