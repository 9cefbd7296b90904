"""What was sent, laid along the recording: which symbol is which, and which may be looked at."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from neuralpolar.channels.sources import spans
from neuralpolar.links.constellations import Labelling
from neuralpolar.links.synchronisation.front_end import FrontEnd

# A shorter period leaves too few different symbols to split by position.
_SHORTEST_LOOP = 1000
_SHORTEST_PREAMBLE = 8
_SHORTEST_FILL, _LONGEST_FILL_WORD = 97, 8


@dataclass(frozen=True)
class Pattern:
    """Symbols are numbered along the recording. Number k is row ``k % len(labels)`` of x.

    Attributes:
        first: With `stop`, the numbers that the recording holds.
        loop: If x repeats: after how many rows. It is then split by position, and not by time.
        burst: The symbols in each burst, if there are bursts.
        row: The samples in each burst.
        anchor: If bursts have no common start: the symbols in the middle of each by which it is
            found. They count as pilots.
    """

    sent: Labelling
    split: Sequence[float]
    first: int
    stop: int
    loop: int = 0
    burst: int = 0
    row: int = 0
    anchor: int = 0

    @property
    def labels(self) -> np.ndarray:
        """``[rows, streams]``: those of x, without its repetitions."""
        return self.sent.labels[: self.loop or None]

    @cached_property
    def spans(self) -> dict[str, tuple[int, int]]:
        """The rows of x in each part. If gaps or fill would take most of one, only data count."""
        rows = np.arange(*(0, self.loop) if self.loop else (self.first, self.stop))
        is_idle, plain = self._holds_no_data(rows), spans(self.split, len(rows)).values()
        is_idle &= any(is_idle[a:b].sum() > 0.75 * (b - a) for a, b in plain)
        edges = np.r_[rows[~is_idle], self.loop or self.stop]
        edges[0] = 0 if self.loop else self.first
        shares = spans(self.split, len(edges) - 1).items()
        return {name: (int(edges[a]), int(edges[b])) for name, (a, b) in shares}

    @cached_property
    def preamble(self) -> np.ndarray:
        """The labels with which every burst of the training part starts."""
        if not self.burst or (count := self.spans["training"][1] // self.burst) < 3:
            return self.labels[:0]
        rows = self.labels[: count * self.burst].reshape(count, self.burst, -1)
        length = int(np.argmin(np.r_[(rows == rows[0]).all((0, 2)), False]))
        return rows[0, : length * (_SHORTEST_PREAMBLE <= length < self.burst)]

    def is_pilot(self, numbers: np.ndarray) -> np.ndarray:
        """Whether those symbols are known in advance, so that they do not count."""
        places = numbers % (self.burst or 1)
        past = places - self.burst // 2
        is_known = (places < len(self.preamble)) | ((past >= 0) & (past < self.anchor))
        return is_known | self._holds_no_data(numbers)

    def _holds_no_data(self, numbers: np.ndarray) -> np.ndarray:
        """Whether those symbols are fill, or were labelled as pilots, headers or gaps."""
        rows, is_pilot = numbers % len(self.labels), self.sent.is_pilot
        return self.is_fill[rows] | is_pilot[rows % len(is_pilot)]

    @cached_property
    def is_fill(self) -> np.ndarray:
        """The rows of x in long runs of a few symbols between its data, if it has any data."""
        in_run = np.zeros(len(self.labels), np.uint8)
        for period in range(1, min(len(in_run), _LONGEST_FILL_WORD + 1)):
            is_same = np.pad((self.labels[period:] == self.labels[:-period]).all(1), (period, 0))
            if is_same.mean() > 0.8:
                return in_run < 0
            is_run = minimum_filter1d(is_same.view(np.uint8), _SHORTEST_FILL, mode="constant")
            in_run |= maximum_filter1d(is_run, _SHORTEST_FILL + 2 * period)
        return (in_run > 0) & (in_run.mean() < 0.8)

    def is_in(self, part: str, numbers: np.ndarray) -> np.ndarray:
        low, high = self.spans[part]
        rows = numbers % self.loop if self.loop else numbers
        return (low <= rows) & (rows < high)

    def labels_at(self, numbers: np.ndarray) -> np.ndarray:
        return self.labels[numbers % len(self.labels)]

    def points(self, front: FrontEnd, start: int, count: int) -> np.ndarray:
        """``[count, streams]``: the front end's points for the symbols that were sent."""
        return front.points_of(self.labels_at(start + np.arange(count)))

    def known(self, front: FrontEnd, start: int, count: int) -> np.ndarray:
        """As `points`, but NaN outside the training part."""
        is_known = self.is_in("training", start + np.arange(count))
        return np.where(is_known[:, None], self.points(front, start, count), np.nan)


def period_of(labels: np.ndarray, seen: int) -> int:
    """The rows after which x repeats, as far as its first `seen` rows tell; or else all of them."""
    width = labels[:1].nbytes
    content, at = labels[:seen].tobytes(), 0
    while (at := content.find(content[: 256 * width], at + 1)) > 0 and seen > 512:
        if at % width == 0 and content[at:] == content[:-at]:
            is_exact = (labels[at // width :] == labels[: -at // width]).all()
            return at // width if is_exact and at >= _SHORTEST_LOOP * width else len(labels)
        if at > 64 * width and content[: 256 * width] == content[width : 257 * width]:
            break  # a constant start matches everywhere
    return len(labels)
