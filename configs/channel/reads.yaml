# Strands of DNA, and what was read of each. Files hold plain lines of letters, FASTA or FASTQ.
_target_: neuralpolar.Reads.read
strands: ??? # the strands that were written, all of one length
clusters: ??? # their reads: after a line of = for each strand, or named after their strands
reads: 4 # use this many at a time
split: [0.6, 0.2, 0.2] # consecutive training, design and test parts
