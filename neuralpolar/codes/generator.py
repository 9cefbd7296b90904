"""Generator matrices, built column by column so that they are never dense."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse

from neuralpolar.checks import InputError
from neuralpolar.codes.dependence import Dependence
from neuralpolar.codes.transform import channel_positions
from neuralpolar.codes.wrapping import Wrapping

_MOST_ONES = 2**27


def generator_matrix(n: int, order: str, wrapping: Wrapping | None) -> sparse.csr_array:
    """``[n, length]``: row i is what u_i adds to the sent bits."""
    if wrapping:
        carried, skipped = wrapping.carriers(n)
    else:
        carried = channel_positions(n, order, torch.device("cpu")).numpy()
        skipped = np.zeros(n, int)
    columns = np.flatnonzero(carried >= 0)
    rows = carried[columns]
    # A column holds the rows that have all its index's ones, and its bits at the skipped stages.
    for stage in range(n.bit_length() - 1):
        bit = n >> stage + 1
        doubled = (rows & bit == 0) & (skipped[columns] <= stage)
        if len(rows) + doubled.sum() > _MOST_ONES:
            raise InputError(f"this generator has more than {_MOST_ONES} ones, too many to export")
        rows = np.concatenate([rows, rows[doubled] | bit])
        columns = np.concatenate([columns, columns[doubled]])
    return sparse.csr_array((np.ones(len(rows), np.int8), (rows, columns)), (n, len(carried)))


def of_free_bits(
    rows: sparse.csr_array, info_set: Sequence[int], dependence: Dependence | None
) -> sparse.csr_array:
    """The rows of a code's free bits, each with those of the later bits that depend on it."""
    if not dependence:
        return rows[list(info_set)]
    if len(info_set) * rows.shape[0] > _MOST_ONES:
        raise InputError("this code is too long for its generator to be exported")
    v = torch.arange(rows.shape[0])[:, None] == torch.tensor(info_set)
    sums = sparse.csr_array(dependence.run(v.to(torch.int8))[0].T.numpy()) @ rows
    sums.data &= 1
    sums.eliminate_zeros()
    return sums
