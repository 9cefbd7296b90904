"""The constellation in each cell of an OFDM grid, as bit loading and power loading give them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from torch import Tensor

from neuralpolar.checks import Config, InputError
from neuralpolar.formats.descriptions import as_pair, from_pair
from neuralpolar.links.constellations import NoConstellationError, bits_of, label
from neuralpolar.links.modulation_format import period_of_constellations

LONGEST_LOADING, _MOST_POINTS, _CELLS_AT_ONCE = 20, 2**12, 2**13


class Alphabet(NamedTuple):
    """What a receiver decides among, once each carrier of x is divided by its `unit`.

    `shares` is ``[period, carriers, points]``, and may be broadcast along the first two.
    """

    points: np.ndarray
    shares: np.ndarray
    unit: np.ndarray

    def shares_at(self, rows: np.ndarray | int) -> np.ndarray:
        return self.shares[rows % len(self.shares)]


@dataclass(frozen=True, eq=False)
class Loading:
    """A cell holds its `scales` times a point of the alphabet that `kinds` numbers.

    Both are ``[period, carriers]``, repeated along x. A model takes one *label* at a time. That is
    a cell if all cells are alike, and otherwise a single bit.
    """

    alphabets: tuple[np.ndarray, ...]
    kinds: np.ndarray
    scales: np.ndarray

    @classmethod
    def plain(cls, alphabet: np.ndarray, carriers: int) -> "Loading":
        kinds = np.zeros((1, carriers), int)
        return cls((alphabet.astype(complex),), kinds, np.ones(kinds.shape))

    @classmethod
    def of(cls, sent: np.ndarray, is_data: np.ndarray) -> tuple["Loading", np.ndarray]:
        """The loading of ``[symbols, carriers]``, and the number of each data cell's point."""
        if not is_data.any():
            raise InputError("all of x is pilots or headers, which leaves no data to learn from")
        numbers = np.zeros(sent.shape, np.int16)
        if not (period := period_of_constellations(sent, is_data, LONGEST_LOADING)):
            alphabet, numbers[is_data] = _labelled(sent[is_data])
            return cls.plain(alphabet, sent.shape[1]), numbers
        # A position is known by its outermost levels, in units of its innermost one.
        cells = np.pad(sent * is_data, ((0, -len(sent) % period), (0, 0)))
        parts = np.abs([cells.real, cells.imag]).reshape(2, -1, period, sent.shape[1])
        is_off_axis = parts > 1e-3 * parts.max((0, 1))
        steps = np.where(is_off_axis, parts, np.inf).min((0, 1))
        forms = np.stack([*(parts.max(1) / steps), (is_off_axis.sum(0) == 1).any(0)], -1).round(1)
        is_used, kinds = np.isfinite(steps), np.zeros(steps.shape, int)
        kinds[is_used] = np.unique(forms[is_used], axis=0, return_inverse=True)[1].ravel()
        scales = np.where(is_used, steps, np.median(steps[is_used & (kinds == 0)]))
        rows, alphabets = np.arange(len(sent)) % period, []
        for kind in range(kinds.max() + 1):
            is_its = is_data & (kinds[rows] == kind)
            alphabet, numbers[is_its] = _labelled((sent / scales[rows])[is_its].round(3))
            alphabets.append(alphabet.astype(complex))
        return cls(tuple(alphabets), kinds, scales.astype(float)), numbers

    @property
    def is_plain(self) -> bool:
        return not self.alphabets[1:] and bool((self.scales == 1).all())

    @property
    def label_points(self) -> np.ndarray:
        return self.alphabets[0] if self.is_plain else np.array([1, -1], complex)

    @property
    def width(self) -> int:
        """The bits in a label."""
        return len(self.label_points).bit_length() - 1

    def kinds_at(self, rows: np.ndarray) -> np.ndarray:
        return self.kinds[rows % len(self.kinds)]

    def widths(self, rows: np.ndarray) -> np.ndarray:
        """``[rows, carriers]``: the bits in each cell."""
        return np.log2(list(map(len, self.alphabets))).astype(int)[self.kinds_at(rows)]

    def counts(self, rows: np.ndarray, is_data: np.ndarray | bool = True) -> np.ndarray:
        """The labels in each cell."""
        return is_data * self.widths(rows) // self.width

    def points(self, rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        return self._table[self.kinds_at(rows), numbers] * self.scales[rows % len(self.kinds)]

    def labels(self, rows: np.ndarray, is_data: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The labels of the data cells, row by row."""
        if self.is_plain:
            return numbers[is_data]
        is_held = self._held_bits(rows, is_data)
        return bits_of(numbers[is_data], is_held.shape[1])[is_held].astype(np.int16)

    def numbers(self, rows: np.ndarray, is_data: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The reverse of `labels`."""
        numbers = np.zeros(is_data.shape, int)
        if not self.is_plain:
            is_held = self._held_bits(rows, is_data)
            bits = np.zeros_like(is_held, int)
            bits[is_held] = labels
            labels = bits @ 2 ** np.arange(bits.shape[1])[::-1]
        numbers[is_data] = labels
        return numbers

    def alphabet(self, shares: Tensor | None) -> Alphabet:
        """`shares` are those of a `Receiver`."""
        if self.is_plain:
            points = self.label_points
            law = np.ones(len(points)) / len(points) if shares is None else shares[0].cpu().numpy()
            unit = np.sqrt(law @ np.abs(points) ** 2)
            return Alphabet(points / unit, law[None, None], np.full(len(self.kinds.T), unit))
        cells = self._table[self.kinds] * self.scales[..., None]
        unit = np.sqrt(np.mean(np.abs(cells) ** 2, (0, 2)))
        points, places = np.unique((cells / unit[:, None]).round(3), return_inverse=True)
        if len(points) > _MOST_POINTS:
            raise InputError(f"the cells of x have {len(points)} different points, too many")
        counts = np.zeros((*cells.shape[:2], len(points)))
        np.add.at(counts, (*np.indices(cells.shape)[:2], places.reshape(cells.shape)), 1)
        return Alphabet(points, counts / cells.shape[2], unit)

    def outputs(
        self, rows: np.ndarray, is_data: np.ndarray, pairs: np.ndarray, unit: np.ndarray
    ) -> np.ndarray:
        """For each label: an output and its gain in unit noise, from those of each cell.

        A single bit gets the pair that BPSK would have at the same logit.
        """
        if self.is_plain:
            return pairs[is_data]
        y, gains = pairs[is_data, 0], pairs[..., 1] * self.scales[rows % len(self.kinds)] / unit
        gains, kinds = gains[is_data], self.kinds_at(rows)[is_data]
        logits = np.zeros((is_held := self._held_bits(rows, is_data)).shape, np.float32)
        for kind, points in enumerate(self.alphabets):
            cells, width = np.flatnonzero(kinds == kind), len(points).bit_length() - 1
            for piece in np.array_split(cells, 1 + len(cells) // _CELLS_AT_ONCE):
                logs = -(np.abs(y[piece, None] - gains[piece, None] * points) ** 2)
                for bit in range(width):
                    sides = logs.reshape(len(logs), 2**bit, 2, len(points) >> bit + 1)
                    logits[piece, bit - width] = np.diff(logsumexp(sides, (1, 3)))[:, 0]
        sizes = np.sqrt(np.abs(logits := logits[is_held]) / 4)
        return np.stack([-np.sign(logits) * sizes, sizes], 1).astype("F")

    def _held_bits(self, rows: np.ndarray, is_data: np.ndarray) -> np.ndarray:
        """``[data cells, most bits]``: which of the bits of a point's number are sent."""
        most = self._table.shape[1].bit_length() - 1
        return np.arange(most)[::-1] < self.widths(rows)[is_data][:, None]

    @cached_property
    def _table(self) -> np.ndarray:
        """``[kinds, numbers]``. A smaller alphabet repeats."""
        return np.stack([np.resize(a, max(map(len, self.alphabets))) for a in self.alphabets])

    def described(self) -> Config:
        if self.is_plain:
            return {"alphabet": as_pair(self.alphabets[0])}
        tables = {"kinds": self.kinds.tolist(), "scales": self.scales.tolist()}
        return {"alphabets": list(map(as_pair, self.alphabets)), **tables}

    @classmethod
    def from_description(cls, stored: Config, carriers: int) -> "Loading":
        if "alphabet" in stored:
            loading = cls.plain(from_pair(stored["alphabet"]), carriers)
        else:
            tables = np.array(stored["kinds"], int), np.array(stored["scales"], float)
            loading = cls(tuple(map(from_pair, stored["alphabets"])), *tables)
        kinds, alphabets = loading.kinds, loading.alphabets
        is_whole = all(a.ndim == 1 and len(a).bit_count() == 1 < len(a) for a in alphabets)
        is_whole &= kinds.shape == loading.scales.shape == (len(kinds), carriers)
        if not is_whole or not np.isin(kinds, range(len(alphabets))).all():
            raise InputError("the front end's arrays do not fit each other")
        return loading


def _labelled(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        labelling = label(cells)
    except NoConstellationError as error:
        raise InputError(
            f"{error}. Each carrier needs 32 symbols or more to show a constellation of its own; "
            "mark any pilots in ofdm.pilots"
        ) from None
    if not (labelling.alphabet.size and labelling.is_shaped):
        raise InputError("x must hold the points that were sent on each carrier, not their numbers")
    return labelling.alphabet[0], labelling.labels[:, 0]
