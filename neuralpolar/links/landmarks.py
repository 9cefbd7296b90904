"""Knowing samples again after they were trimmed, scaled, shifted or stored in another type.

A landmark tells which of some steps from sample to sample are longer than the step before, and how
long the first few are against all of them. The noise decides both, so another recording of the
same x has other landmarks.
"""

from typing import Any

import numpy as np

SPAN, _FIRST = 64, 4
_MOST, _TOLERANCE = 256, 0.01


def landmarks(y: np.ndarray, starts: np.ndarray) -> list[str]:
    """The landmarks at some of these samples, without those that occur elsewhere in y."""
    if not len(starts := starts[(starts >= 0) & (starts < len(y) - SPAN - 1)]):
        return []
    steps, keys = _keys(y)
    starts = np.unique(starts[np.linspace(0, len(starts) - 1, _MOST).astype(int)])
    kinds, counts = np.unique(keys[np.isin(keys, keys[starts])], return_counts=True)
    starts = starts[np.isin(keys[starts], kinds[counts == 1])]
    # Steps that hardly ever grow, as in a recording with few errors, are alike in any other.
    telling = (start for start in starts if int(keys[start]).bit_count() >= SPAN // 5)
    return [f"{keys[start]:016x}:{_share(steps, start):.4g}" for start in telling]


def has_landmarks(y: np.ndarray, starts: np.ndarray, stored: Any) -> bool:
    """Whether the stored landmarks are at some of these samples."""
    try:
        shares = {int(text[:16], 16): float(text[17:]) for text in stored}
        wanted = np.array(list(shares), np.uint64)
    except (TypeError, ValueError, OverflowError):
        return False
    if not shares or not len(starts := starts[(starts >= 0) & (starts < len(y) - SPAN - 1)]):
        return False
    steps, keys = _keys(y[(first := starts.min()) : starts.max() + SPAN + 2])
    hits = (starts - first)[np.isin(keys[starts - first], wanted)]
    errors = [abs(_share(steps, start) - shares[int(keys[start])]) for start in hits]
    return bool(errors) and float(np.median(errors)) < _TOLERANCE


def _keys(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    steps = np.sqrt((np.abs(np.diff(y.reshape(len(y), -1), axis=0)) ** 2).sum(1, dtype=float))
    keys, size = (steps[1:] > 1.0001 * steps[:-1]).astype(np.uint64), 1
    while size < SPAN:
        keys, size = keys[:-size] << np.uint64(size) | keys[size:], 2 * size
    return steps, keys


def _share(steps: np.ndarray, start: int) -> float:
    window = steps[start : start + SPAN]
    return float(window[:_FIRST].mean() / (window.mean() + 1e-300))
