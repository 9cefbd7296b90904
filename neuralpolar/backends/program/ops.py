"""The operations of a flattened walk. A program has one row a step: (step, level, start, zeros).

The step acts on the node over u[start : start + 2^level].
"""

Step = tuple[int, int, int, int]

CHECK = 0  # compute the first child's embeddings
BIT = 1  # compute the second child's
COMBINE = 2  # join the children's codewords
KNOWN = 3  # a frozen node whose embeddings were skipped
FROZEN = 4
FREE = 5
REPETITION = 6
PARITY = 7
# After CHECK or BIT: the child takes one half's embeddings as they are, at the positions that have
# at least `zeros` zero bits.
KEEP_FIRST = 8
KEEP_SECOND = 9
# Only for the kernel of plain min-sum: CHECK or BIT, and the CHECK of that child, in one pass.
CHECK_TWICE = 10
BIT_AND_CHECK = 11


# For a multilevel code: look up the logits of the level at `start`, given the levels before it.
# `zeros` is their total. After the last one, it joins their codewords.
DEMAP = 12
