"""The form of an OFDM signal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import ifft

from neuralpolar.channels.layout import MOST_CARRIERS
from neuralpolar.checks import Config, InputError, as_list, whole_number
from neuralpolar.formats.descriptions import as_pair, from_pair
from neuralpolar.links.ofdm.channel import pilot_mask
from neuralpolar.links.ofdm.loading import Loading
from neuralpolar.tensors import TensorLike, as_tensor

# Stands for a cell that is known to be empty, since zero stands for one that is not known.
EMPTY = 1e-12


class OFDM:
    """How symbols on carriers became samples. Give it to `Capture` as `ofdm`.

    Args:
        fft_size: The samples in a symbol, without its prefix.
        cyclic_prefix: The samples in the prefix, which may be 0. A list is repeated along x, as
            LTE and 5G need.
        carriers: The signed bin number of each column of x. For DMT, the positive ones.
        pilots: bool ``[period, carriers]``, repeated along x: the cells that the receiver knows.
            By default, those that repeat throughout the training part.

    Examples:
        >>> wifi = npl.OFDM(64, 16, [k for k in range(-26, 27) if k])
        >>> wifi.modulate(np.ones((10, 52))).shape
        (800,)
    """

    def __init__(
        self,
        fft_size: int,
        cyclic_prefix: int | Sequence[int],
        carriers: TensorLike,
        pilots: TensorLike | None = None,
    ) -> None:
        self.fft_size = size = whole_number("fft_size", fft_size, 1, 2**16)
        listed = as_list("cyclic_prefix", np.ravel(np.array(cyclic_prefix, object)).tolist())
        self.prefixes = tuple(whole_number("cyclic_prefix", each, 0, size) for each in listed)
        bins = as_tensor("carriers", carriers)
        if bins.ndim != 1 or not 0 < len(bins) <= MOST_CARRIERS:
            raise InputError(f"carriers must list 1 to {MOST_CARRIERS} bin numbers")
        numbers = (whole_number("carriers", k, 1 - size, size - 1) for k in bins.tolist())
        self.carriers = tuple(numbers)
        if len({k % size for k in self.carriers}) < len(self.carriers):
            raise InputError(f"carriers names a bin twice, in an FFT of {size}")
        self.pilots = None if pilots is None else pilot_mask(pilots, len(self.carriers))

    @property
    def cyclic_prefix(self) -> int | list[int]:
        return list(self.prefixes) if self.prefixes[1:] else self.prefixes[0]

    @property
    def length(self) -> float:
        """The samples in a symbol with its prefix, on average."""
        return self.fft_size + (np.mean(self.prefixes) if self.prefixes[1:] else self.prefixes[0])

    def modulate(self, x: TensorLike, first: int = 0) -> np.ndarray:
        """Map ``[symbols, carriers]`` to complex samples. For DMT, take their real part.

        `first` is the number of the first symbol, which picks its prefix from a list.
        """
        cells = as_tensor("x", x).numpy(force=True)
        if cells.shape[1:] != (len(self.carriers),):
            raise InputError(
                f"x has shape {list(cells.shape)}; expected [symbols, {len(self.carriers)}]"
            )
        bins = np.zeros((len(cells), self.fft_size), np.result_type(cells, np.complex64))
        bins[:, self.carriers] = cells
        longest, prefixes = max(self.prefixes), np.resize(np.roll(self.prefixes, -first), len(bins))
        rows = np.pad(ifft(bins, norm="ortho"), ((0, 0), (longest, 0)), "wrap")
        return rows[np.arange(rows.shape[1]) >= longest - prefixes[:, None]]

    def __repr__(self) -> str:
        pilots = "" if self.pilots is None else f", {self.pilots.mean():.1%} pilots"
        return f"OFDM({self.fft_size}, {self.cyclic_prefix}, {len(self.carriers)} carriers{pilots})"


def described(grid: OFDM) -> Config:
    """The constructor's arguments as plain values."""
    pilots = None if grid.pilots is None else grid.pilots.astype(int).tolist()
    sizes = {"fft_size": grid.fft_size, "cyclic_prefix": grid.cyclic_prefix}
    return sizes | {"carriers": list(grid.carriers), "pilots": pilots}


def lateness(grid: OFDM, symbols: np.ndarray | int) -> np.ndarray:
    """The samples by which those symbols come later than they would if all had the mean length."""
    excess = np.cumsum(np.subtract(grid.prefixes, np.mean(grid.prefixes)))
    return excess[symbols % len(excess)]


def frequencies(grid: OFDM) -> np.ndarray:
    """Each carrier's frequency in bins. Those beyond the middle of the FFT are negative."""
    return (np.array(grid.carriers) + grid.fft_size // 2) % grid.fft_size - grid.fft_size // 2


def slopes(grid: OFDM) -> np.ndarray:
    """The phase by which a sample's delay turns each carrier."""
    return 2 * np.pi * frequencies(grid) / grid.fft_size


def heard_gains(bins: np.ndarray, sent: np.ndarray, floor: float = 1e-9) -> np.ndarray:
    """Each bin over what was sent. A `floor` keeps the weakest points from adding much noise."""
    return bins * sent.conj() / (np.abs(sent) ** 2 + floor)


def mean_delays(grid: OFDM, gains: np.ndarray) -> np.ndarray:
    """The centre of each row's echoes in samples, from the turn between neighbouring carriers."""
    order = np.argsort(bins := frequencies(grid))
    if not len(gaps := np.diff(bins[order])):
        return np.zeros(len(gains))
    turns = (gains[:, order[1:]] * gains[:, order[:-1]].conj())[:, gaps == gaps.min()].sum(1)
    angles = np.angle(turns * turns.sum().conj()) + np.angle(turns.sum())
    return -angles * grid.fft_size / (2 * np.pi * gaps.min())


@dataclass(frozen=True, eq=False)
class OFDMFrontEnd:
    """What a model keeps of an OFDM recording. All else is found anew in each recording.

    Attributes:
        loading: The points of each cell, in the unit of x.
        pilots: ``[period, carriers]``: their values in x's first period, and zero elsewhere.
        period: The recorded samples for each one that was sent.
        is_real: Whether the samples were real.
    """

    grid: OFDM
    loading: Loading
    pilots: np.ndarray
    period: float
    is_real: bool

    is_tracked, shift = True, 0.0

    def described(self) -> Config:
        plain = {"grid": described(self.grid), "pilots": as_pair(self.pilots)}
        return plain | self.loading.described() | {"period": self.period, "is_real": self.is_real}

    @classmethod
    def from_description(cls, stored: Config) -> "OFDMFrontEnd":
        grid, pilots = OFDM(**stored["grid"]), from_pair(stored["pilots"])
        shape = (1, len(grid.carriers)) if grid.pilots is None else grid.pilots.shape
        if pilots.shape != shape or not 0.5 < stored["period"] <= 128:
            raise InputError("the front end's arrays do not fit each other")
        loading = Loading.from_description(stored, shape[1])
        return cls(grid, loading, pilots, float(stored["period"]), bool(stored["is_real"]))
