"""The form of an OFDM signal."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import ifft

from neuralpolar.channels.layout import MOST_CARRIERS
from neuralpolar.checks import Config, InputError, whole_number
from neuralpolar.formats.descriptions import as_pair, from_pair
from neuralpolar.links.ofdm.channel import pilot_mask
from neuralpolar.tensors import TensorLike, as_tensor


class OFDM:
    """How symbols on carriers became samples. Give it to `Capture` as `ofdm`.

    Args:
        fft_size: The samples in a symbol, without its prefix.
        cyclic_prefix: The samples in the prefix, which may be 0.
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
        cyclic_prefix: int,
        carriers: TensorLike,
        pilots: TensorLike | None = None,
    ) -> None:
        self.fft_size = size = whole_number("fft_size", fft_size, 1, 2**16)
        self.cyclic_prefix = whole_number("cyclic_prefix", cyclic_prefix, 0, size)
        bins = as_tensor("carriers", carriers)
        if bins.ndim != 1 or not 0 < len(bins) <= MOST_CARRIERS:
            raise InputError(f"carriers must list 1 to {MOST_CARRIERS} bin numbers")
        numbers = (whole_number("carriers", k, 1 - size, size - 1) for k in bins.tolist())
        self.carriers = tuple(numbers)
        if len({k % size for k in self.carriers}) < len(self.carriers):
            raise InputError(f"carriers names a bin twice, in an FFT of {size}")
        self.pilots = None if pilots is None else pilot_mask(pilots, len(self.carriers))

    @property
    def length(self) -> int:
        """The samples in a symbol with its prefix."""
        return self.fft_size + self.cyclic_prefix

    def modulate(self, x: TensorLike) -> np.ndarray:
        """Map ``[symbols, carriers]`` to complex samples. For DMT, take their real part."""
        cells = as_tensor("x", x).numpy(force=True)
        if cells.shape[1:] != (len(self.carriers),):
            raise InputError(
                f"x has shape {list(cells.shape)}; expected [symbols, {len(self.carriers)}]"
            )
        bins = np.zeros((len(cells), self.fft_size), np.result_type(cells, np.complex64))
        bins[:, self.carriers] = cells
        return np.pad(ifft(bins, norm="ortho"), ((0, 0), (self.cyclic_prefix, 0)), "wrap").ravel()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OFDM) and described(self) == described(other)

    def __hash__(self) -> int:
        return hash((self.fft_size, self.cyclic_prefix, self.carriers))

    def __repr__(self) -> str:
        pilots = "" if self.pilots is None else f", {self.pilots.mean():.1%} pilots"
        return f"OFDM({self.fft_size}, {self.cyclic_prefix}, {len(self.carriers)} carriers{pilots})"


def described(grid: OFDM) -> Config:
    """The constructor's arguments as plain values."""
    pilots = None if grid.pilots is None else grid.pilots.astype(int).tolist()
    return vars(grid) | {"carriers": list(grid.carriers), "pilots": pilots}


def frequencies(grid: OFDM) -> np.ndarray:
    """Each carrier's frequency in bins. Those beyond the middle of the FFT are negative."""
    return (np.array(grid.carriers) + grid.fft_size // 2) % grid.fft_size - grid.fft_size // 2


@dataclass(frozen=True, eq=False)
class OFDMFrontEnd:
    """What a model keeps of an OFDM recording. All else is found anew in each recording.

    Attributes:
        alphabet: The point for each label, in the unit of x.
        pilots: ``[period, carriers]``: their values in x's first period, and zero elsewhere.
        period: The recorded samples for each one that was sent.
        is_real: Whether the samples were real.
    """

    grid: OFDM
    alphabet: np.ndarray
    pilots: np.ndarray
    period: float
    is_real: bool

    is_tracked, shift = True, 0.0

    def described(self) -> Config:
        arrays = {"alphabet": self.alphabet, "pilots": self.pilots}
        parts = {name: as_pair(array) for name, array in arrays.items()}
        return vars(self) | parts | {"grid": described(self.grid)}

    @classmethod
    def from_description(cls, stored: Config) -> "OFDMFrontEnd":
        grid = OFDM(**stored["grid"])
        alphabet, pilots = from_pair(stored["alphabet"]), from_pair(stored["pilots"])
        shape = (1, len(grid.carriers)) if grid.pilots is None else grid.pilots.shape
        is_whole = pilots.shape == shape and alphabet.ndim == 1 and 0.5 < stored["period"] <= 128
        if not is_whole or len(alphabet).bit_count() != 1:
            raise InputError("the front end's arrays do not fit each other")
        return cls(grid, alphabet, pilots, float(stored["period"]), bool(stored["is_real"]))
