"""Patterns in x, from which a model could guess a symbol without the channel, and their removal."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from scipy.fft import irfft, next_fast_len, rfft
from scipy.signal import oaconvolve

from neuralpolar.equalisers.regression import Regression
from neuralpolar.links.constellations import bits_of, means_by

_MOST_SYMBOLS, _FARTHEST_LAG = 2**17, 2048
# A bias or a dependence that is worth less than about this many bits per bit is let pass.
_NEGLIGIBLE = 0.002
_LEAST_CORRELATION = 0.06
_LONGEST_REGISTER, _MOST_COLUMNS = 130, 2400
_ODD = np.uint64(0x9E3779B97F4A7C15)
_REACHES = (64, 48, 32, 20, 12, 8, 5, 3, 2, 1)
# The share of x's power that must be left at every frequency, if the link's response is to show.
_WEAKEST = 0.05
_MOST_ROWS, _MOST_OUTPUTS = 2**16, 8


@dataclass(frozen=True)
class Regularity:
    """What is not random about x.

    Attributes:
        name: The pattern, as in "x is PRBS15". None if there is none.
        span: So many symbols in a row are still independent. None if any number are.
        lag: The least distance at which two symbols depend on each other, if any.
        bias: What is said of labels that are not equally frequent. None if they are.
    """

    name: str | None = None
    span: int | None = None
    lag: int | None = None
    bias: str | None = None

    @classmethod
    def of(cls, labels: np.ndarray, width: int) -> "Regularity":
        """Test ``[symbols, streams]``. Chance passes each test once in a million times or less."""
        if len(labels) > _MOST_SYMBOLS:
            labels = np.concatenate([labels[: _MOST_SYMBOLS // 2], labels[-_MOST_SYMBOLS // 2 :]])
        if len(labels) < 64:
            return cls()
        bits, bias = bits_of(labels, width), _bias(labels, width)
        distinct = 1 + window_numbers(labels, 1 + 48 // bits.shape[1]).max()
        lag, strongest = _correlation(bits, distinct)
        register = _register(labels, bits, width)
        free = _free_span(labels, bits.shape[1], not register[0])
        correlated = lag, f"periodic or correlated, most of all at a lag of {strongest} symbol(s)"
        findings = [register, correlated, (free, "periodic, or regular in some other way")]
        spans = [span for span, _ in findings if span]
        name = next((name for span, name in findings if span), None)
        return cls(name, min(spans, default=None), lag, bias)


def window_numbers(labels: np.ndarray, size: int) -> np.ndarray:
    """Number the different runs of `size` symbols from 0. The first symbols follow the last."""
    zeros = np.zeros(len(labels), np.uint64)
    symbols = reduce(_mixed, labels.T.astype(np.uint64), zeros)
    keys = reduce(_mixed, (np.roll(symbols, -shift) for shift in range(size)), zeros)
    return np.unique(keys, return_inverse=True)[1]


def _mixed(keys: np.ndarray, more: np.ndarray) -> np.ndarray:
    keys = (keys * _ODD + more + np.uint64(1)) * _ODD
    return keys ^ keys >> np.uint64(29)


def surprisals(labels: np.ndarray, width: int) -> np.ndarray:
    """-log2 of each symbol's frequency, for each of its bits."""
    groups = (window_numbers(group, 1) for group in _groups(labels, width))
    total = -sum(np.log2(np.bincount(numbers) / len(labels))[numbers] for numbers in groups)
    return total / (width * labels.shape[1])


def _groups(labels: np.ndarray, width: int) -> list[np.ndarray]:
    """The streams together, if there are enough symbols to count those."""
    is_countable = 16 << width * labels.shape[1] <= len(labels)
    return [labels] if is_countable else np.hsplit(labels, labels.shape[1])


def _bias(labels: np.ndarray, width: int) -> str | None:
    kinds = sum(1 << width * group.shape[1] for group in _groups(labels, width))
    lack, bits = 1 - surprisals(labels, width).mean(), width * labels.shape[1]
    chi_squared = 2 * math.log(2) * lack * bits * len(labels)
    if lack < _NEGLIGIBLE or chi_squared < 1.2 * kinds + 6 * (2 * kinds) ** 0.5 + 20:
        return None
    if bits == 1:
        return f"{labels.mean():.1%} are ones"
    return f"a symbol of {bits} bits holds only {bits * (1 - lack):.2f}"


def _correlation(bits: np.ndarray, distinct: int) -> tuple[int | None, int]:
    """The nearest and the strongest lag at which sums of a symbol's bits are plainly correlated."""
    count, size = len(bits := bits[: 2**16]), bits.shape[1]
    sums = bits_of(np.arange(1, 2**size)[:, None], size).T if size <= 4 else np.eye(size)[:, :12]
    values = (bits @ sums % 2).astype(np.float32)
    values = (values - values.mean(0)) / np.maximum(values.std(0), 0.2)
    lags = np.arange(1, min(_FARTHEST_LAG, count // 2))
    spectra = rfft(values.T, length := next_fast_len(count + len(lags), real=True))
    products = (np.abs(irfft(one.conj() * spectra, length)[:, lags]).max(0) for one in spectra)
    sizes = np.maximum.reduce(list(products)) / (count - lags)
    # A short payload's chance correlations tell no more for being repeated.
    least = min(0.3, max(_LEAST_CORRELATION, 5 / distinct**0.5))
    is_plain = sizes > np.maximum(least, 7.5 / np.sqrt(count - lags))
    if not is_plain.any():
        return None, 0
    return int(lags[is_plain.argmax()]), int(lags[(sizes > 0.99 * sizes.max()).argmax()])


def _free_span(labels: np.ndarray, bits: int, may_be_too_even: bool) -> int | None:
    """The span within which symbols are independent, by how often windows of each length repeat."""
    keys = symbols = window_numbers(labels, 1).astype(np.uint64)
    count, pairs = len(labels), len(labels) * (len(labels) - 1) / 2
    shares = np.unique(symbols, return_counts=True)[1] / count
    skew = (shares**3).sum() / (shares**2).sum() ** 2

    def repeats(keys: np.ndarray) -> float:
        return float((np.square(np.unique(keys, return_counts=True)[1]).sum() - count) / 2)

    before = repeats(keys)
    chance = before / pairs
    for span in range(1, 64):
        keys = _mixed(keys, np.roll(symbols, -span))
        seen, expected = repeats(keys), before * chance
        spread = (2 * expected + expected**2 * 4 * span * (skew ** (span + 1) - 1) / count) ** 0.5
        if seen - expected > max(3 * _NEGLIGIBLE * bits * expected, 6 * spread + 12):
            return span
        if may_be_too_even and expected - seen > max(expected / 2, 6 * spread + 12):
            return max(1, span - 2)  # as in a de Bruijn sequence
        if (before := seen) < 12:
            break
    return None


def _register(labels: np.ndarray, bits: np.ndarray, width: int) -> tuple[int | None, str]:
    """The span of a shift register's recurrence, and the register's name.

    Gray labels are sums of its bits. Under any other mapping, its bits are sums of the indicators
    of the labels.
    """
    span, order = _recurrence(bits, 64)
    if span:
        # Stripes obey a recurrence too, but a PRBS passes through all its register's states.
        states = 1 + window_numbers(labels, span + 1).max()
        is_full = 4 < order < 63 and 4 * states > min(len(labels), 2**order)
        return span, f"PRBS{order}" if is_full else "periodic"
    if width > 2:
        indicators = labels[..., None] == np.arange(1, 2**width)
        span, _ = _recurrence(indicators.reshape(len(labels), -1), 48 << width)
    return span, "periodic, or a PRBS"


def _recurrence(features: np.ndarray, rows: int) -> tuple[int | None, int]:
    """The least lag that makes them linearly dependent in two stretches or more, and their rank."""
    shares, total = features.mean(0), len(features)
    features = features[:, np.minimum(shares, 1 - shares) * rows > 24]  # rare ones agree by chance
    if not (size := features.shape[1]):
        return None, 0
    lags = min(_LONGEST_REGISTER, _MOST_COLUMNS // size, (total - rows) // (2 * size + 1))
    rows += 2 * size * lags
    if lags < 2:
        return None, 0
    results: list[tuple[int, int]] = []
    for number, start in enumerate(np.linspace(0, total - rows - lags, 4).astype(int)):
        if results or number < 3:  # the last one alone could not make two
            span, rank = _dependence(features[start : start + rows + lags], lags)
            results = sorted(results + [(span, rank)] * bool(span))
    return results[1] if len(results) > 1 else (None, 0)


def _dependence(features: np.ndarray, lags: int) -> tuple[int, int]:
    """Gaussian elimination over GF(2), with a whole number for each column. 0 means none."""
    mask = (1 << len(features) - lags) - 1
    packed = np.packbits(features.T.astype(bool), 1, bitorder="little")
    series = [int.from_bytes(row.tobytes(), "little") for row in packed]
    basis, span = [0] * mask.bit_length() + [mask], 0  # by the length of each, or 0
    for lag in range(lags):
        independent = []
        for whole in series:
            column = whole >> lag & mask
            while pivot := basis[column.bit_length()]:
                column ^= pivot
            if column:
                basis[column.bit_length()] = column
                independent.append(whole)
        # What follows from the same symbol's other features is no recurrence.
        span = span or lag * (len(independent) < len(series))
        series = independent
    return span, len(basis) - basis.count(0) - 1


def spliced(labels: np.ndarray, span: int) -> np.ndarray:
    """An order of all rows in which x is random, if any `span` symbols in a row are independent.

    The recording is cut into short pieces. Each is continued by a random one among those that have
    the same symbols around the cut, so a short memory of the channel stays true across it. Those
    symbols and one piece are no longer than the span, so no piece tells anything of the next.
    """
    count, random = len(labels), np.random.default_rng(0)
    kinds = max(2, 1 + window_numbers(labels, 1).max())
    shared = max(0, min(span // 2, int(math.log(max(1, count / (8 * span)), kinds))))
    longest = span - shared
    sizes = random.integers(max(1, longest - 1), longest + 1, count // max(1, longest - 1) + 1)
    cuts = np.r_[0, sizes.cumsum()]
    cuts = cuts[cuts < count]
    around = window_numbers(labels, shared)[cuts - (shared + 1) // 2]
    swapped = np.empty(len(cuts), int)
    swapped[around.argsort(kind="stable")] = np.lexsort((random.random(len(cuts)), around))
    following, order = np.roll(swapped, -1).tolist(), []
    for piece in random.permutation(len(cuts)).tolist():
        while (after := following[piece]) >= 0:
            order.append(piece)
            following[piece], piece = -1, after
    lengths = np.diff(cuts, append=count)[order]
    return np.repeat(cuts[order] - lengths.cumsum() + lengths, lengths) + np.arange(count)


def with_random_symbols(
    y: np.ndarray, labels: np.ndarray, points: np.ndarray | None, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """y as it would be for other labels, as far as the link is linear; those; and how far it is.

    An equaliser that is fitted to correlated symbols guesses each from its neighbours. One that is
    fitted to these does not. Only the labels of `rows` count. Without `points`, each label stands
    for the mean outputs around it.
    """
    outputs = y.reshape(len(y), -1)
    if points is None:
        # I and Q may arrive a symbol or two apart.
        near = np.hstack([np.roll(outputs, shift, 0) for shift in range(-2, 3)])
        means = (means_by(col[rows], near[rows], col.max() + 1)[col] for col in labels.T)
        sent = np.nan_to_num(np.hstack(list(means)))
    else:
        sent = points[np.arange(len(points)), labels]
    sent = np.hstack([sent.real, sent.imag])
    sent -= sent[rows].mean(0)
    powers, axes = np.linalg.eigh(sent[rows].T @ sent[rows] / len(rows))
    is_kept = powers >= _WEAKEST * powers[-1]
    sent = (sent @ (axes[:, is_kept] / (powers[is_kept] + 1e-60) ** 0.5)).astype(np.float32)
    sent[~np.isin(np.arange(len(sent)), rows)] = 0
    used, most, size = torch.from_numpy(rows[:_MOST_ROWS]), _REACHES[0], sent.shape[1]
    heard = torch.from_numpy(outputs)[used]
    fit = Regression.of_windows(torch.from_numpy(sent), used, heard - heard.mean(0), most)
    for reach in _REACHES:
        span = slice((most - reach) * size, (most + reach + 1) * size)
        if torch.linalg.eigvalsh(fit.moments[span, span])[0] > _WEAKEST:
            break
    else:
        return y, labels, 0
    order = np.arange(len(y))
    order[rows] = np.random.default_rng(0).permutation(rows)
    response = fit.taps(span)[span].unflatten(0, (-1, size)).flip(0).numpy()
    echoes = oaconvolve((sent[order] - sent)[..., None], response, axes=0)[reach:-reach].sum(1)
    return (outputs + echoes).reshape(y.shape).astype(y.dtype), labels[order], reach


def has_memory(y: np.ndarray, labels: np.ndarray) -> bool:
    """Whether y's mean plainly depends on its symbol's neighbours, beyond the symbol itself."""
    values = y[:_MOST_ROWS].reshape(min(len(y), _MOST_ROWS), -1)[:, :_MOST_OUTPUTS]
    labels, count = labels[:_MOST_ROWS], len(values)
    symbols = window_numbers(labels, 1)
    errors = values - means_by(symbols, values.astype(complex))[symbols]
    # Each label may have a noise of its own.
    least = 1e-6 * np.abs(values).std() + 1e-300
    errors /= np.sqrt(means_by(symbols, np.abs(errors) ** 2)[symbols]).clip(min=least)
    for reach in 1, 2:
        contexts = np.roll(window_numbers(labels, 2 * reach + 1), reach)
        explained = (np.abs(means_by(contexts, errors)[contexts]) ** 2).sum(0).max()
        more = contexts.max() - symbols.max()
        if explained > more + 8 * (2 * more) ** 0.5 + 20 + 0.03 * count:
            return True
    return False
