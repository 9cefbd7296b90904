"""Finding the frames in a raw OFDM recording, by its preamble."""

from typing import cast

import numpy as np
import torch

from neuralpolar.checks import InputError
from neuralpolar.decoding.equalising import equalise
from neuralpolar.links.ofdm.grid import OFDMFrontEnd
from neuralpolar.links.ofdm.smoothing import learn_prior, shares_and_unit, smoothed
from neuralpolar.links.synchronisation.ofdm_acquisition import Timing, acquire, refined
from neuralpolar.links.synchronisation.ofdm_tracking import Tracked, track
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.models.base import Model
from neuralpolar.models.llr import LLR
from neuralpolar.models.received import Received
from neuralpolar.readers.arrays import Array
from neuralpolar.tensors import device_of
from neuralpolar.transfer.ofdm_preamble import HEADER, PREAMBLE, TAIL, OFDMSchedule
from neuralpolar.transfer.preamble import frames_in

# The cells whose decisions join the preamble in teaching the link's clock and its prior.
_DECIDED = 2**17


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
        self.shares, self.unit = shares_and_unit(shares, self.front.alphabet)
        self.points = self.front.alphabet / self.unit
        self.source, self.held = self._acquire(received)
        self.doubtful, self.lost, self.faded = set[int](), set[int](), set[int]()

        tracked = self._track(self._known(PREAMBLE), self.schedule.rows_for(HEADER))
        is_free = np.isnan(self.schedule.known(0, len(tracked.bins)))
        y, gains = (cells[is_free][:HEADER] for cells in (tracked.bins, tracked.gains))
        zero, one = (
            np.abs(y - gains * self.points[self.schedule.header_choices()[:, : len(y)]]) ** 2
        )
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
        return np.nan_to_num(self.schedule.known(0, rows)) / self.unit

    def _track(self, trained: np.ndarray, rows: int) -> Tracked:
        if self.held <= PREAMBLE:
            raise InputError(f"it holds only {self.held} OFDM symbols, no more than its preamble")
        if isinstance(self.source, Timing):
            self.source = refined(self.source, trained, 0)
        guide = np.concatenate([trained, self._known(min(rows, self.held))[len(trained) :]])
        return track(self.source, self.front.grid, guide, self.points, 0, len(trained))

    def _pairs(self, rows: int, device: torch.device) -> np.ndarray:
        """For the free cells. Decisions on ever more symbols stand in for known ones."""
        known = self._known(rows := min(rows, self.held))
        most = _DECIDED // len(self.front.grid.carriers)
        trained = known[:PREAMBLE]
        for count in dict.fromkeys(
            min(rows, max(size, PREAMBLE)) for size in (most // 4, most, rows)
        ):
            tracked = self._track(trained, count)
            prior = learn_prior(tracked.bins[: len(trained)], trained)
            pairs = smoothed(prior, tracked, known[:count], self.points, self.shares, device)
            if count < rows:
                errors = np.abs(pairs[..., :1] - pairs[..., 1:] * self.points.astype("F"))
                trained = np.where(known[:count], known[:count], self.points[errors.argmin(2)])
        return pairs[np.isnan(self.schedule.known(0, rows))]
