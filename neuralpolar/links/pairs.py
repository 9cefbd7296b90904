"""Whether x and y of one length are pairs already, as those of memory cells are."""

import numpy as np
import torch

from neuralpolar.channels.sources import Layout
from neuralpolar.equalisers.coherent import gain_columns
from neuralpolar.links.aligned import Aligned
from neuralpolar.links.regularity import window_keys

_MOST_ROWS, _MOST_COLUMNS = 2**16, 8


def information(aligned: Aligned) -> float:
    """The bits that the best single column tells of a training symbol, by its values' ranks."""
    rows = aligned.rows("training")[:_MOST_ROWS]
    if len(rows) < 64:
        return 0.0
    labels = np.unique(window_keys(aligned.labels[rows], 1), return_inverse=True)[1]
    values = aligned.y[rows].reshape(len(rows), -1)[:, :_MOST_COLUMNS]
    kinds, found = labels.max() + 1, []
    bins = int(np.clip(len(rows) // (8 * kinds), 4, 256))
    for column in (*values.real.T, *values.imag.T):
        places = np.searchsorted(np.quantile(column, np.arange(1, bins) / bins), column)
        joint = np.bincount(labels * bins + places, minlength=kinds * bins).reshape(kinds, bins)
        apart = np.outer(joint.sum(1), joint.sum(0))[is_seen := joint > 0] / len(rows)
        found.append((joint[is_seen] * np.log2(joint[is_seen] / apart)).sum() / len(rows))
    by_chance = (kinds - 1) * (bins - 1) / (2 * np.log(2) * len(rows))
    return float(max(found) - by_chance)


def comes_with_gain(aligned: Aligned) -> bool:
    """Whether one column of y is the gain of another."""
    rows, layout = aligned.rows("training")[:_MOST_ROWS], aligned.layout
    if aligned.labels.shape[1] > 1 or len(rows) < 128:
        return False
    y, labels = torch.from_numpy(aligned.y[rows]), torch.from_numpy(aligned.labels[rows, 0]).long()
    found = gain_columns(Layout(layout.bits_per_symbol, layout.shape), y, labels)
    if not found or found.snr < 0.5:
        return False
    received = y[:, found.columns[0]].to(torch.cdouble)
    sums = received.new_zeros(2**layout.bits_per_symbol).index_add_(0, labels, received)
    means = sums / labels.bincount(minlength=len(sums)).clamp(min=1)
    return bool(found.noise < 0.7 * (received - means[labels]).abs().square().mean())
