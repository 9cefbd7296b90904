"""Rate matching: a code of any length, as some of the bits of a longer one.

Without an interleaver, the bits that remain are sent in their order, so neighbours in the tree stay
neighbours in time. See
"Strong Polarization for Shortened and Punctured Polar Codes" by Shuval and Tal.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import MAX_LENGTH, InputError, block_length, one_of, whole_number
from neuralpolar.codes.transform import channel_positions
from neuralpolar.modes import untraced

MATCHINGS = ("shorten", "puncture", "shorten_spread", "repeat")
_CPU = torch.device("cpu")


@dataclass(frozen=True, eq=False)
class Matching:
    """Which bits of the mother code are sent. The bits of u at the same indices are not used.

    Attributes:
        size: The mother code's length.
        order: Its bit order.
        places: For each sent bit, its place in the mother code's word. One may come several times.
        is_shortened: Whether the other bits are known to be zero. If not, nothing is known of them.
    """

    size: int
    order: str
    places: np.ndarray
    is_shortened: bool

    @cached_property
    @untraced
    def carriers(self) -> np.ndarray:
        """`places` in natural order."""
        return channel_positions(self.size, self.order, _CPU).numpy()[self.places]

    @cached_property
    def absent(self) -> np.ndarray:
        """The indices that are not sent, in natural order."""
        return np.setdiff1d(np.arange(self.size), self.carriers)

    @lru_cache(maxsize=32)  # noqa: B019
    @untraced
    def places_on(self, device: torch.device) -> Tensor:
        with torch.inference_mode(False):  # the cached tensor also serves gradients
            return torch.tensor(self.places, device=device)

    def filled(self, values: Tensor, filler: Tensor | float = 0) -> Tensor:
        """From ``[frames, sent, ...]`` to ``[frames, size, ...]``. A bit's repeats add up."""
        sources, repeats, places = self._sources_on(values.device)
        blank = values.new_empty(1, *values.shape[2:])
        blank[:] = filler
        whole = torch.cat([blank.expand(values.shape[0], *blank.shape), values], 1)
        whole = whole.index_select(1, sources)
        return whole.index_add(1, places, values.index_select(1, repeats)) if len(places) else whole

    @lru_cache(maxsize=32)  # noqa: B019
    @untraced
    def _sources_on(self, device: torch.device) -> list[Tensor]:
        """Each place's first sent bit, counted from 1, or 0; the later bits, and their places."""
        sources, (taken, firsts) = np.zeros(self.size, int), np.unique(self.places, True)
        sources[taken], repeats = firsts + 1, np.delete(np.arange(len(self.places)), firsts)
        with torch.inference_mode(False):
            return [
                torch.tensor(i, device=device) for i in (sources, repeats, self.places[repeats])
            ]


def mother_length(n: int) -> int:
    return 1 << (n - 1).bit_length()


def checked_length(name: str, n: object, matching: object) -> tuple[int, str | None]:
    """The length, and the kind of matching that it needs."""
    if matching is None:
        length = whole_number(name, n, 1, MAX_LENGTH)
        try:
            return block_length(name, length), None
        except InputError as error:
            raise InputError(f"{error}, or give matching={', '.join(MATCHINGS)}") from None
    length, kind = whole_number(name, n, 1, MAX_LENGTH), one_of("matching", matching, MATCHINGS)
    return length, None if length == mother_length(length) else kind


@lru_cache(maxsize=32)
def matching_for(
    n: int, kind: str | None, order: str, interleaver: int | None = None
) -> Matching | None:
    """Drop the last or the first bits, in time or in natural order.

    The first ones in natural order are one bit from each of some pairs, whose XOR follows from the
    first half of u. Where that is frozen, a code of half the length is sent, and some bits twice.
    """
    if interleaver is not None:
        plain = matching_for(n, kind, order) or Matching(n, order, np.arange(n), False)
        keys = hashlib.shake_256(b"interleaver" + interleaver.to_bytes(8, "big")).digest(8 * n)
        shuffled = np.frombuffer(keys, ">u8").argsort(kind="stable")
        return replace(plain, places=plain.places[shuffled])
    if kind is None:
        return None
    size, is_shortened = mother_length(n), kind.startswith("shorten")
    is_alike = (kind in ("shorten", "puncture")) == (order == "bit_reversed")
    ranks = channel_positions(size, "natural" if is_alike else "bit_reversed", _CPU).numpy()
    is_sent = ranks < n if is_shortened else ranks >= size - n
    return Matching(size, order, np.flatnonzero(is_sent), is_shortened)
