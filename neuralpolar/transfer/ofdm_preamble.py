"""Frames as a series of OFDM symbols, with a preamble, and finding them. See docs/files.md."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch

from neuralpolar.checks import InputError
from neuralpolar.decoding.equalising import equalise
from neuralpolar.links.ofdm.grid import OFDMFrontEnd
from neuralpolar.links.ofdm.smoothing import learn_prior, smoothed
from neuralpolar.links.synchronisation.ofdm_acquisition import Timing, acquire
from neuralpolar.links.synchronisation.ofdm_tracking import Bins, Tracked, track
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.models.base import Model
from neuralpolar.models.llr import LLR
from neuralpolar.models.received import Received
from neuralpolar.readers.arrays import Array
from neuralpolar.tensors import device_of
from neuralpolar.transfer.preamble import frames_in, header_bits, known_bytes

PREAMBLE, TAIL, SPACING = 48, 2, 32
HEADER, GROUP = 1024, 2**17
# The cells whose decisions join the preamble in teaching the link's clock and its prior.
_DECIDED = 2**17


@dataclass(frozen=True)
class OFDMSchedule:
    """What is sent in which cell. The *free* cells are those that the receiver does not know."""

    front: OFDMFrontEnd

    @property
    def width(self) -> int:
        return self.front.loading.width

    @property
    def cells_in_a_row(self) -> int:
        return len(self.front.grid.carriers)

    def capacity_of(self, rows: int) -> int:
        """The labels that so many rows could hold."""
        return int(self.front.loading.counts(np.arange(rows)).sum())

    def written(self, cells: np.ndarray, first: int, is_bare: bool) -> np.ndarray:
        """The rows from number `first` on, or their waveform for a file of bare samples."""
        if not is_bare:
            return cells
        samples = self.front.grid.modulate(cells, first)
        return samples.real if self.front.is_real else samples

    def symbols_in(self, length: int) -> int:
        return -(-length // self.width)

    def known(self, first: int, count: int) -> np.ndarray:
        """``[count, carriers]``: the points of those symbols, and NaN in their free cells."""
        rows, mask = first + np.arange(count), self.front.grid.pilots
        cells = np.full((count, self.cells_in_a_row), np.nan, complex)
        for row in rows[(rows < PREAMBLE) | ((rows % SPACING == 0) & (mask is None))]:
            widths = self.front.loading.widths(number := np.array([row]))
            labels = self._labels(f"symbol {row}", cells.shape[1], widths)
            cells[row - first] = self.front.loading.points(number, labels)
        if mask is None:
            return cells
        return np.where(mask[rows % len(mask)], self.front.pilots[rows % len(mask)], cells)

    def labels_in(self, first: int, count: int) -> np.ndarray:
        """``[count, carriers]``: how many labels each cell is free for."""
        is_free = np.isnan(self.known(first, count))
        return self.front.loading.counts(first + np.arange(count), is_free)

    def rows_for(self, labels: int) -> int:
        """The symbols up to the one that holds that many labels."""
        mask, kinds = self.front.grid.pilots, self.front.loading.kinds
        period = math.lcm(SPACING if mask is None else len(mask), len(kinds))
        free = self.labels_in(PREAMBLE, period).sum(1)
        cycles, rest = divmod(labels - 1, int(free.sum()))
        return PREAMBLE + cycles * len(free) + int(np.searchsorted(free.cumsum(), rest + 1)) + 1

    def header_choices(self) -> np.ndarray:
        """``[2, cells]``: the labels that stand for 0 and for 1."""
        zeros = self._labels("header", HEADER)
        return np.stack([zeros, zeros ^ 1 << self.width - 1])

    def groups(self, frames: int, length: int) -> list[int]:
        """The frames in each group, whose cells are shuffled so that all share in a fade."""
        count = max(1, frames * self.symbols_in(length) // GROUP)
        return np.diff(np.arange(min(count, frames) + 1) * frames // min(count, frames)).tolist()

    def order(self, cells: int) -> np.ndarray:
        """Which of a group's cells is sent in each place."""
        keys = hashlib.shake_128(b"NPP OFDM order").digest(8 * cells)
        return np.frombuffer(keys, ">u8").argsort(kind="stable")

    def series(
        self, batches: Iterable[np.ndarray], frames: int, length: int
    ) -> Iterator[np.ndarray]:
        """All symbols, a few at a time, for codewords ``[frames, length]``."""
        total = self.rows_for(HEADER + frames * self.symbols_in(length)) + TAIL
        waiting, done, used = np.zeros(0, int), 0, 0
        for labels in self._free_labels(batches, frames, length):
            waiting = np.concatenate([waiting, labels])
            stop = min(total, self.rows_for(used + len(waiting) + 1) - 1)
            is_free = np.isnan(cells := self.known(done, stop - done))
            rows, count = np.arange(done, stop), self.labels_in(done, stop - done).sum()
            numbers = self.front.loading.numbers(rows, is_free, waiting[:count])
            cells[is_free] = self.front.loading.points(rows, numbers)[is_free]
            waiting, done, used = waiting[count:], stop, used + count
            yield cells

    def _free_labels(
        self, batches: Iterable[np.ndarray], frames: int, length: int
    ) -> Iterator[np.ndarray]:
        yield self.header_choices()[np.resize(header_bits(frames), HEADER), np.arange(HEADER)]
        sizes, held = self.groups(frames, length), np.zeros((0, self.symbols_in(length)), int)
        for words in batches:
            filled = np.pad(words, ((0, 0), (0, -length % self.width)), "wrap").astype(int)
            labels = filled.reshape(len(words), -1, self.width) @ 2 ** np.arange(self.width)[::-1]
            held = np.concatenate([held, labels])
            while sizes and len(held) >= sizes[0]:
                group, held = np.split(held, [sizes.pop(0)])
                yield group.ravel()[self.order(group.size)]
        most = self.front.loading.counts(np.arange(len(self.front.loading.kinds))).max()
        yield self._labels("filler", (TAIL + 1) * self.cells_in_a_row * most)

    def _labels(self, name: str, count: int, widths: np.ndarray | None = None) -> np.ndarray:
        numbers = known_bytes(f"OFDM {name}", count, 2).astype(int) @ [256, 1]
        return numbers >> 16 - (self.width if widths is None else widths)


class OFDMFrameSearch:
    """Reads the frames of an OFDM recording. The link may have changed since it was trained on.

    Attributes:
        count: The frames that were sent.
        model: Takes what `read` gives. A network needs each cell's true neighbours, so that is its
            logits. A shaped code needs whole symbols, and so goes without the network.
    """

    def __init__(self, received: Array, model: Model, length: int) -> None:
        self.front, receiver = cast(OFDMFrontEnd, model.front_end), model.fitted_receiver
        self.schedule, shares = OFDMSchedule(self.front), receiver.shares if receiver else None
        self.alphabet = (loading := self.front.loading).alphabet(shares)
        self.source, self.held = self._acquire(received)
        self.doubtful, self.lost, self.faded = set[int](), set[int](), set[int]()

        tracked = self._track(self._known(PREAMBLE), self.schedule.rows_for(HEADER))
        pairs = np.stack([tracked.bins, tracked.gains], 2) / (tracked.noise + tracked.error) ** 0.5
        y, gains = self._outputs(pairs)[:HEADER].T
        unit = self.alphabet.unit[0] if loading.is_plain else 1
        sent = loading.label_points[self.schedule.header_choices()[:, : len(y)]] / unit
        zero, one = np.abs(y - gains * sent) ** 2
        self.count = frames_in(zero - one) if len(y) == HEADER else None
        if not self.count:
            raise InputError("its header is damaged or cut off, so its frames cannot be found")
        size = self.schedule.symbols_in(length)
        if (rows := self.schedule.rows_for(HEADER + self.count * size)) > self.held:
            raise InputError(f"it ends after {self.held} of the {rows} OFDM symbols that were sent")
        cells, start = self._pairs(rows + TAIL, device_of(model))[HEADER:], 0
        self.model: Model = Received(receiver) if receiver and shares is not None else LLR()
        if shares is None:
            cells = equalise(model, cells).numpy().reshape(len(cells), -1)
        for frames in self.schedule.groups(self.count, length):
            group = cells[start : (start := start + frames * size)]
            group[self.schedule.order(len(group))] = group.copy()
        self.frames, self._frames = self.count, cells[:start].reshape(self.count, size, -1)
        if shares is None:
            self._frames = self._frames.reshape(self.count, -1)[:, :length]

    def read(self, start: int, stop: int, backwards: bool = False) -> np.ndarray:
        return self._frames[start:stop]

    def touch(self, start: int, stop: int, chosen: set[int]) -> np.ndarray:
        """A dropout is shared by many frames, so it touches none in particular."""
        return np.zeros(stop - start, bool)

    def _acquire(self, received: Array) -> tuple[Timing | np.ndarray, int]:
        """The samples' timing or the bins, and the symbols that they hold."""
        grid, known = self.front.grid, self._known(PREAMBLE)
        if received.shape[1:] == known.shape[1:] and received.dtype.kind == "c":
            bins = np.nan_to_num(received.whole().astype(complex), posinf=0, neginf=0)
            return bins, len(bins)
        if (series := Series(received)).columns > 1:
            raise InputError(f"it holds {received}; expected one series of samples of {grid}")
        timing = acquire(series, grid, known, self.front.period)
        if not timing or timing.span(PREAMBLE) != (0, PREAMBLE):
            raise InputError(
                "no whole preamble was found in it. It must be a recording of what encode "
                f"preamble=true wrote, from its start, sent as {grid}"
            )
        return timing, timing.span(2**62)[1]

    def _known(self, rows: int) -> np.ndarray:
        return np.nan_to_num(self.schedule.known(0, rows)) / self.alphabet.unit

    def _outputs(self, pairs: np.ndarray) -> np.ndarray:
        """The model's rows for the free cells."""
        is_free, unit = np.isnan(self.schedule.known(0, len(pairs))), self.alphabet.unit
        return self.front.loading.outputs(np.arange(len(pairs)), is_free, pairs, unit)

    def _track(self, trained: np.ndarray, rows: int) -> Tracked:
        if self.held <= PREAMBLE:
            raise InputError(f"it holds only {self.held} OFDM symbols, no more than its preamble")
        if isinstance(self.source, Timing):
            self.source = self.source.refined(trained, 0)
        guide = np.concatenate([trained, self._known(min(rows, self.held))[len(trained) :]])
        return track(Bins(self.source, self.front.grid, 0, trained), guide, self.alphabet, None)

    def _pairs(self, rows: int, device: torch.device) -> np.ndarray:
        """For the free cells. Decisions on ever more symbols stand in for known ones."""
        known = self._known(rows := min(rows, self.held))
        most = _DECIDED // len(self.front.grid.carriers)
        trained = known[:PREAMBLE]
        sizes = most // 4, most, rows
        for count in dict.fromkeys(min(rows, max(size, PREAMBLE)) for size in sizes):
            tracked = self._track(trained, count)
            prior = learn_prior(tracked.bins[: len(trained)], trained)
            pairs = smoothed(prior, tracked, known[:count], self.alphabet, device)
            if count < rows:
                points, shares = self.alphabet.points, self.alphabet.shares_at(np.arange(count))
                errors = np.abs(pairs[..., :1] - pairs[..., 1:] * points.astype("F"))
                nearest = np.where(shares > 0, errors, np.inf).argmin(2)
                trained = np.where(known[:count], known[:count], points[nearest])
        return self._outputs(pairs)
