"""From what a transmitter sent to the bits behind it."""

from dataclasses import dataclass, field, replace

import numpy as np

from neuralpolar.checks import Config, InputError, whole_number
from neuralpolar.equalisers.receiver import MOST_BITS_IN_A_STREAM, stream_width

MOST_POINTS, _MOST_LEVELS, _FEW_LEVELS = 2**12, 64, 4
# Values this close, relative to their range, differ only by rounding.
_ROUNDING = 1e-4
# Values are one level if they spread over less than this share of the gap to the next. The last
# share serves only if nothing else gives a constellation, and for a few levels only if they come
# from pre-distortion.
_MERGERS = (0.2, 0.0, 1.0)


class NoConstellationError(InputError):
    """The values of x are too few or too many to show a constellation."""


@dataclass(frozen=True)
class Labelling:
    """The bits behind what was sent. A stream is a column of symbols, such as one polarisation.

    Attributes:
        labels: ``[symbols, streams]``: a symbol's bits as a binary number, the first bit highest.
        width: The bits in each label.
        alphabet: ``[streams, labels]``: the point for each label. Empty if bits were given.
        merged: How far the values that count as one point lie from it at the most, if any do.
        turn: The angle by which the constellation turns with each symbol, as in pi/4-QPSK.
        packing: The order of the bits in x's bytes, if they were packed.
        is_pilot: The rows with points of their own, if any. They get the nearest label.
        alternates: Whether two constellations alternate, so that a row stands for two of x.
        oversampling: The rows of x for each symbol, if it holds them or has zeros between them.
    """

    labels: np.ndarray
    width: int
    alphabet: np.ndarray = field(default_factory=lambda: np.zeros(0))
    merged: float = 0.0
    turn: float = 0.0
    packing: str | None = None
    is_pilot: np.ndarray = field(default_factory=lambda: np.zeros(1, bool))
    alternates: bool = False
    oversampling: int = 1

    @classmethod
    def of_bits(cls, bits: np.ndarray) -> "Labelling":
        width = stream_width(bits.shape[1])
        packed = np.packbits(bits.reshape(len(bits), -1, width).astype(bool), axis=2)[..., 0]
        return cls((packed >> 8 - width).astype(np.int16), width)

    @property
    def bits(self) -> np.ndarray:
        """The labels as ``[symbols, bits per symbol]``."""
        return bits_of(self.labels, self.width)

    @property
    def bits_per_symbol(self) -> int:
        return self.width * self.labels.shape[1]

    def grouped(self, group: int) -> "Labelling":
        """The same bits in symbols of `group` bits."""
        if group == self.bits_per_symbol:
            return self
        whole_number("bits_per_symbol", group, 1, len(bits := self.bits.ravel()))
        symbols = bits[: len(bits) // group * group].reshape(-1, group)
        form: Config = {"packing": self.packing, "oversampling": self.oversampling}
        return replace(Labelling.of_bits(symbols), **form)

    @property
    def is_shaped(self) -> bool:
        """Whether the alphabet has the constellation's shape, unlike bits or symbol numbers."""
        count, ranked = 2**self.width, np.sort(self.alphabet[:1].ravel()).tolist()
        return count == 2 or ranked not in ([], list(range(count)), list(range(1, count + 1)))

    def reordered(self, orders: np.ndarray) -> "Labelling":
        """A copy in which the label ``orders[stream, i]`` is renamed to i."""
        labels = np.argsort(orders).astype(np.int16)[np.arange(len(orders)), self.labels]
        return replace(self, labels=labels, alphabet=np.take_along_axis(self.alphabet, orders, 1))

    def first_points(self, source: int) -> tuple[np.ndarray, int]:
        """What y should follow, ``[streams, labels]``, and the stream of a column of `sources`."""
        if self.is_shaped and self.alphabet.size:
            points = self.alphabet - self.alphabet.mean(1, keepdims=True)
            return (points / points.std(1, keepdims=True)).astype(complex), source
        bit = np.arange(2**self.width) >> self.width - 1 - source % self.width & 1
        return np.tile(1 - 2 * bit + 0j, (self.labels.shape[1], 1)), source // self.width

    def sources(self, labels: np.ndarray) -> np.ndarray:
        """Series to look for in y: the streams' points if they are known, or else the bits."""
        if self.is_shaped and self.alphabet.size:
            return self.first_points(0)[0][np.arange(labels.shape[1]), labels]
        return 1.0 - 2 * bits_of(labels, self.width)


def bits_of(labels: np.ndarray, width: int) -> np.ndarray:
    table = (np.arange(2**width)[:, None] >> np.arange(width)[::-1] & 1).astype(np.int8)
    return table[labels].reshape(len(labels), -1)


def means_by(labels: np.ndarray, values: np.ndarray, count: int = 0) -> np.ndarray:
    """The mean row of values for each of at least `count` labels. One that is absent gets NaN."""
    counts = np.bincount(labels, minlength=count)
    sums = np.zeros((len(counts), *values.shape[1:]), np.result_type(values, float))
    np.add.at(sums, labels, values.astype(sums.dtype, copy=False))  # mixed types are slow
    return np.where(counts > 0, sums.T / counts.clip(1), np.nan).T


def checked_floats(name: str, values: np.ndarray) -> np.ndarray:
    """The values as real or complex floats, which must be finite."""
    if len(faults := np.argwhere(~np.isfinite(np.atleast_1d(values)))):
        raise InputError(f"{name} is NaN or infinite at row {faults[0, 0]}, counted from 0")
    return values if values.dtype.kind in "fc" else values.astype(float)


def as_points(sent: np.ndarray) -> np.ndarray:
    """x as ``[symbols, streams]``. Two real columns are I and Q, unless they hold bits."""
    values = (checked_floats("x", sent) if sent.dtype.kind in "fc" else sent).reshape(len(sent), -1)
    if np.iscomplexobj(values) and np.abs(values.imag).max() <= _ROUNDING * np.abs(values).max():
        values = values.real
    if values.shape[1] != 2 or np.iscomplexobj(values):
        return values
    are_bits = any(np.isin(values, pair).all() for pair in ((0, 1), (1, -1)))
    return values if are_bits else values[:, :1] + 1j * values[:, 1:]


def label(sent: np.ndarray, bits_per_symbol: int | None = None) -> Labelling:
    """Take 0 and 1, +1 and -1 (for 0 and 1), or the points of a constellation, as [T] or [T, D].

    PAM, rectangular QAM and PSK get Gray labels, and other constellations labels that are close to
    that. Levels that nearly agree are merged, unless `bits_per_symbol` needs them apart.
    """
    values = as_points(sent)
    if ((values == 0) | (values == 1)).all():
        return Labelling.of_bits(values)
    if ((values == 1) | (values == -1)).all() and (values == 1).any():
        signs = Labelling.of_bits(values == -1)
        return replace(signs, alphabet=np.array([[1.0, -1.0]])) if values.shape[1] == 1 else signs
    width = bits_per_symbol and bits_per_symbol // values.shape[1]
    streams = [_labelled(column, width) for column in values.T]
    if len({stream.width for stream in streams}) > 1:
        return Labelling.of_bits(np.hstack([stream.bits for stream in streams]))
    labels = np.hstack([stream.labels for stream in streams])
    alphabet = np.stack([stream.alphabet[0] for stream in streams])
    return Labelling(labels, streams[0].width, alphabet, max(stream.merged for stream in streams))


def _labelled(values: np.ndarray, width: int | None) -> Labelling:
    parts = [part.astype(float) for part in (values.real, values.imag)]
    levels, scale = [np.unique(part) for part in parts], sum(map(np.ptp, parts))
    trials: list[tuple[np.ndarray, np.ndarray]] = []
    for share in _MERGERS:
        real, imaginary = (_firsts(axis, scale, share) for axis in levels)
        cells = np.searchsorted(real, parts[0], "right") * (len(imaginary) + 1)
        cells += np.searchsorted(imaginary, parts[1], "right")
        used, numbers, counts = np.unique(cells, return_inverse=True, return_counts=True)
        trials.append((numbers, counts))
        if len(used) & (len(used) - 1) == 0 and 2 <= len(used) <= MOST_POINTS:
            if width and len(used) != 2**width and share == _MERGERS[0]:
                continue
            # A stray value must not pass for a level, with all the others merged beside it.
            is_merged = len(real) + len(imaginary) < sum(len(_firsts(v, scale, 0)) for v in levels)
            if is_merged and counts.min() < max(4, counts.mean() / 50):
                continue
            column, row = np.divmod(used, len(imaginary) + 1)
            order = _by_label(real[column - 1] + 1j * imaginary[row - 1])
            points = means_by(numbers, values + 0j)
            merged = float(np.abs(offsets := values - points[numbers]).max())
            is_few = sum(map(len, levels)) <= _FEW_LEVELS * (len(real) + len(imaginary))
            if share == _MERGERS[-1] and is_few and not _is_predistortion(numbers, offsets):
                continue
            if merged <= _ROUNDING * scale:  # a mean of equal values may differ from them
                points[numbers], merged = values, 0.0
            else:
                _refuse_changes(np.unique((values / scale).round(4), return_inverse=True)[1])
            labels = np.argsort(order).astype(np.int16)[numbers, None]
            return Labelling(labels, len(used).bit_length() - 1, points[None, order], merged)
    _refuse_changes(trials[1][0])
    for numbers, counts in trials[:2]:  # a constellation whose size is no power of two
        is_stray = (len(counts) - 1).bit_count() == 1 and counts.min() < counts.mean() / 50
        is_common = np.median(counts) >= 24 and (len(counts) > 16 or counts.min() >= 24)
        if 2 < len(counts) <= 2**MOST_BITS_IN_A_STREAM and is_common and not (is_stray or width):
            return _padded(values, numbers)
    numbers, counts = trials[1]
    rarest = int(np.argmax(numbers == counts.argmin()))
    is_short = len(counts) > 8 and len(values) < 8 * len(counts) < 8 * min(len(values), 256)
    raise NoConstellationError(
        f"x takes {len(counts)} value(s), such as {values[rarest]:g} at row {rarest}, counted from "
        "0; bits must be 0 or 1, or +1 or -1, and a constellation must show all its 2^m points, "
        "or any other number of points many times each"
        + ", which this recording is too short for" * is_short
        + ". If x is a waveform, give its symbols" * (len(counts) > 1024)
    )


def _refuse_changes(numbers: np.ndarray) -> None:
    """Refuse numbered points of which none is sent all along x, or whose rare ones come in runs."""
    counts = np.bincount(numbers)
    if np.median(counts[numbers]) < 24:
        return
    busy = numbers[np.diff(numbers, prepend=-1) != 0]  # without idle fill
    logs = (logs := np.log(np.bincount(busy)[busy])) - logs.mean()
    are_in_runs = logs[16:] @ logs[:-16] > len(logs) * max(0.05, logs.var() / 2)
    if are_in_runs or coverage(numbers, counts)[counts >= 24].max() < 0.8:
        raise InputError(
            f"x changes between constellations, with {len(counts)} points in all; record each "
            "constellation on its own. If x is a waveform, give its symbols"
        )


def _is_predistortion(numbers: np.ndarray, offsets: np.ndarray) -> bool:
    """Whether the values' offsets from their points follow from the points beside them."""
    kinds, power = numbers.max() + 1, np.mean(np.abs(offsets) ** 2)
    pairs = (numbers * kinds + np.roll(numbers, lag) for lag in (-2, -1, 1, 2))
    explained = max(np.mean(np.abs(means_by(pair, offsets)[pair]) ** 2) for pair in pairs)
    return bool(explained > power * (0.1 + kinds**2 / len(numbers)))


def coverage(numbers: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The share of x in which each point is sent, by pieces that would hold four of `counts`."""
    pieces = (counts / 4).astype(int).clip(min=1)
    places = np.arange(len(numbers)) * pieces[numbers] // len(numbers)
    is_held = np.zeros(pieces.sum(), bool)
    is_held[(firsts := pieces.cumsum() - pieces)[numbers] + places] = True
    return np.add.reduceat(is_held, firsts, dtype=int) / pieces


def _padded(values: np.ndarray, numbers: np.ndarray) -> Labelling:
    """Label points as the next larger constellation. Unused labels repeat the nearest point."""
    points = means_by(numbers, values + 0j)
    width, step = (len(points) - 1).bit_length(), _ROUNDING * np.abs(points).max()
    cells = (points.real / step).round(), (points.imag / step).round()
    axes = [np.unique(axis, return_inverse=True) for axis in cells]
    sizes = [1 << (len(levels) - 1).bit_length() for levels, _ in axes]
    if sizes[0] * sizes[1] <= 2 ** (width + 1):  # on a grid, whose middle they take
        pairs = zip(axes, sizes, strict=True)
        places = [at + (size - len(levels)) // 2 for (levels, at), size in pairs]
    else:
        sizes = [2**width, 1]
        around = np.argsort(np.lexsort((np.abs(points), np.angle(points))))
        places = [around, np.zeros(len(points), int)]
    gray = (places[0] ^ places[0] >> 1) * sizes[1] + (places[1] ^ places[1] >> 1)
    every = np.meshgrid(*map(_gray_places, sizes), indexing="ij")
    distances = sum((a.reshape(-1, 1) - b) ** 2 for a, b in zip(every, places, strict=True))
    merged = float(np.abs(values - points[numbers]).max())
    alphabet = points[np.argmin(distances, 1)][None]
    labels = gray.astype(np.int16)[numbers, None]
    return Labelling(labels, alphabet.size.bit_length() - 1, alphabet, merged * (merged > step))


def _firsts(levels: np.ndarray, scale: float, share: float) -> np.ndarray:
    """The lowest of each group of sorted values, for the fewest groups that are that narrow."""
    gaps = np.diff(levels)
    widest = np.argsort(-gaps, kind="stable")[: min(np.sum(gaps > _ROUNDING * scale), _MOST_LEVELS)]
    for count in range(1, len(widest) + 1):
        starts = np.r_[0, np.sort(widest[:count]) + 1]
        spread = (levels[np.r_[starts[1:], len(levels)] - 1] - levels[starts]).max()
        if spread < share * gaps[widest[count - 1]]:
            return levels[starts]
    return levels[np.r_[True, gaps > _ROUNDING * scale]]


def _by_label(points: np.ndarray) -> np.ndarray:
    """The points' indices in the order of their labels."""
    columns, rows = np.unique(points.real), np.unique(points.imag)
    if len(columns) * len(rows) == len(points):  # they are sorted by column, then by row
        return (_on_a_line(columns)[:, None] * len(rows) + _on_a_line(rows)).ravel()
    if np.ptp(np.abs(points)) < 1e-2 * np.abs(points).max():
        around = np.argsort((np.angle(points) + 1e-2) % (2 * np.pi))
        return around[_gray_places(len(points))]
    return _by_halves(points - points.mean())


def gray_order(heard: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The order of labels in which the points that are heard close together share the most bits.

    Symbol numbers do not tell which are neighbours. The candidates are the order as it is, the
    numbers' own bits, and Gray labels along a line, around a circle and on a rectangle.
    """
    count, points = len(heard), heard - heard.mean()
    along = (points * np.exp(-0.5j * np.angle(np.sum(points**2)))).real
    orders = [np.arange(count), np.argsort(numbers.real)]
    orders += [np.argsort(key)[_gray_places(count)] for key in (along, np.angle(points))]
    side = 1 << (count.bit_length() - 1) // 2
    for turn in 1, 1j:
        upright = turn * points * np.exp(-0.25j * np.angle(-np.sum(points**4)))
        grid = np.argsort(upright.real).reshape(-1, side)
        grid = np.take_along_axis(grid, np.argsort(upright.imag[grid], axis=1), axis=1)
        orders.append(grid[_gray_places(len(grid))][:, _gray_places(side)].ravel())
    distances = np.abs(points[:, None] - points) ** 2
    closeness = np.exp(-2 * distances / (np.median(np.sort(distances)[:, 1]) + 1e-30))
    bits = bits_of(np.arange(count), count.bit_length() - 1)
    differing = (bits[:, None] != bits).sum(2)
    costs = np.array([(closeness[np.ix_(order, order)] * differing).sum() for order in orders])
    return orders[int(np.argmax(costs < 1.02 * costs.min() + 1e-30))]


def _gray_places(count: int) -> np.ndarray:
    places = np.arange(count)
    return np.argsort(places ^ (places >> 1))


def _on_a_line(levels: np.ndarray) -> np.ndarray:
    is_bpsk = len(levels) == 2 and levels[0] < 0 < levels[1]
    return np.array([1, 0]) if is_bpsk else _gray_places(len(levels))


def _by_halves(points: np.ndarray) -> np.ndarray:
    """Cut across the longer side and mirror one half, so that neighbours share the later bits."""
    if len(points) == 1:
        return np.zeros(1, int)
    if np.ptp(points.imag) > np.ptp(points.real) * (1 + _ROUNDING):
        points = points.imag + 1j * points.real
    low, high = np.split(np.lexsort((points.imag, points.real)), 2)
    mirrored = -points[high].conj()
    return np.concatenate([low[_by_halves(points[low])], high[_by_halves(mirrored)]])
