# Each symbol may get a uniform one before it, be lost, or be changed, with these probabilities.
_target_: neuralpolar.channels.InsertionDeletion
insertion: 0.02
deletion: 0.02
substitution: 0.01
bits_per_symbol: 1 # 2 for the letters of DNA
reads: 1 # how often each word is read
