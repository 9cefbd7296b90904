"""Finding the delay between sent bits and received samples."""

import numpy as np
from scipy.signal import oaconvolve
from scipy.special import chdtrc

_MOST_SYMBOLS = 2**15
_MOST_SEARCHED = 2**21
_MOST_COLUMNS = 8
_FALSE_ALARM = 1e-4
# Lags with this share of the best one's strength do as well, if they are within a few symbols.
_STRONG, _SPREAD = 0.85, 8


def find_delays(bits: np.ndarray, y: np.ndarray, samples_per_symbol: int) -> list[int]:
    """The samples by which y lags behind the bits ``[symbols, m]``; none if it follows at no lag.

    It correlates the bits with the samples and their power, at any phase and gain. A channel with
    two equal taps has two delays. They come in ascending order.
    """
    sent = _whitened(bits[:_MOST_SYMBOLS, :_MOST_COLUMNS].astype(float))
    received, step = _whitened(_features(y[:_MOST_SEARCHED])), samples_per_symbol
    if not sent.size or not received.size or len(received) < step:
        return []
    lags = np.arange(-len(sent) * step, len(received) + step)
    strengths = np.zeros(len(lags))
    for phase in range(step):
        # If the two are unrelated, this sum of squared correlations is chi-squared.
        heard, symbols = received[phase::step], np.arange(1 - len(sent), len(received[phase::step]))
        products = (oaconvolve(column[:, None], sent[::-1], axes=0) for column in heard.T)
        overlap = np.minimum(len(heard), symbols + len(sent)) - np.maximum(symbols, 0)
        strength = sum(np.square(product).sum(1) for product in products) / overlap
        strengths[symbols * step + phase - lags[0]] = strength * (8 * overlap >= overlap.max())
    if chdtrc(sent.shape[1] * received.shape[1], strengths.max()) * len(lags) > _FALSE_ALARM:
        return []
    totals = np.convolve(strengths, np.ones(step))[step - 1 :]  # over the symbol that starts there
    is_strong = totals >= _STRONG * totals.max()
    if is_strong[-lags[0]]:
        return [0]
    strong = lags[is_strong & ((lags - lags[totals.argmax()]) % step == 0)]
    nearest = strong[np.abs(strong).argmin()]  # repeated data match at many lags
    return strong[np.abs(strong - nearest) <= _SPREAD * step].tolist()


def are_dependent(bits: np.ndarray, y: np.ndarray) -> bool:
    """Whether one or two rows of y tell anything of the bits near them, in whatever way."""
    count = min(len(y), _MOST_SYMBOLS)
    features, flat = _features(y[:count]), bits[:count].astype(np.intp)
    columns = y[:count].reshape(count, -1)[:, 0]
    turns = _features(columns * np.roll(columns, 1).conj())
    every, quartiles = (*features.T, *turns.T), [0.25, 0.5, 0.75]
    levels = [np.searchsorted(np.quantile(series, quartiles), series) for series in every]
    pairs = (4 * level + np.roll(level, 1) for level in levels)
    size = max(2, min(8, int(np.log2(count / 200))))
    windows = np.lib.stride_tricks.sliding_window_view(np.resize(flat, flat.size + size), size)
    keys = windows[: flat.size] @ 2 ** np.arange(size)
    firsts = range(-_SPREAD - size, flat.shape[1] + _SPREAD, 2)
    for seen in pairs:
        for first in firsts:
            sent = np.roll(keys, -first)[:: flat.shape[1]]
            table = np.bincount(16 * sent + seen, minlength=16 << size).reshape(-1, 16)
            expected = np.outer(table.sum(1), table.sum(0)) / count
            is_used = expected > 5
            misfit = ((table - expected)[is_used] ** 2 / expected[is_used]).sum()
            if chdtrc(max(1, is_used.sum()), misfit / 1.2) < _FALSE_ALARM / 1000:
                return True
    return False


def _features(y: np.ndarray) -> np.ndarray:
    columns = y.reshape(len(y), -1)[:, : 4 * _MOST_COLUMNS]
    parts = [columns.real, columns.imag] if np.iscomplexobj(y) else [columns]
    values = np.hstack(parts).astype(float)
    values = values.clip(*np.quantile(values, [0.001, 0.999], axis=0))  # spikes would rule the sums
    values = (values - values.mean(0)) / np.maximum(values.std(0), np.finfo(float).tiny)
    return np.column_stack([values, np.square(values).sum(1)])


def _whitened(values: np.ndarray) -> np.ndarray:
    """Uncorrelated columns of unit variance, without those that are constant or repeat others."""
    centred = values - values.mean(0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    kept = variances > 1e-9
    return centred @ (axes[:, kept] / np.sqrt(variances[kept]))
