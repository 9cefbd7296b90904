"""The form of a channel's outputs."""

import math
from dataclasses import dataclass, field

from neuralpolar.channels.base import Channel
from neuralpolar.checks import InputError
from neuralpolar.codes.wrapping import Wrapping

# Of an OFDM slot.
MOST_SYMBOLS, MOST_CARRIERS = 1024, 4096


@dataclass(frozen=True)
class Slot:
    """A grid of OFDM symbols by carriers. `pilots` numbers its known cells, row by row."""

    symbols: int
    carriers: int
    pilots: tuple[int, ...] = ()

    @property
    def data(self) -> int:
        """The cells that carry bits."""
        return self.symbols * self.carriers - len(self.pilots)


@dataclass(frozen=True)
class Layout:
    """The form of a channel's output.

    Attributes:
        bits_per_symbol: The consecutive input bits that share one output symbol.
        shape: The shape of one output symbol: () or (D,).
        is_complex: Whether outputs are complex.
        variable_length: Whether words differ in length. They are then padded with -1.
        clustered: Whether each such word is read several times, as ``[reads, outputs]``.
        slot: For OFDM, whose outputs are whole slots, ``[symbols, carriers]``.

    Examples:
        >>> print(npl.Layout(bits_per_symbol=4, is_complex=True))  # 16-QAM
        one complex value for every 4 bit(s)
    """

    bits_per_symbol: int = 1
    shape: tuple[int, ...] = ()
    is_complex: bool = False
    variable_length: bool = False
    clustered: bool = field(default=False, repr=False)
    slot: Slot | None = field(default=None, repr=False)

    @property
    def real_values(self) -> int:
        """The real numbers in one output symbol."""
        return math.prod(self.shape) * (2 if self.is_complex else 1)

    def block_shape(self, n: int) -> tuple[int, ...]:
        """The shape of the output for `n` bits. They need not fill the last symbol."""
        symbols = -(-n // self.bits_per_symbol)
        if slot := self.slot:
            return -(-symbols // slot.data) * slot.symbols, slot.carriers
        return (symbols, *self.shape)

    def __str__(self) -> str:
        if self.clustered:
            return f"clusters of reads with {self.bits_per_symbol} bit(s) a letter"
        if self.variable_length:
            return "words of variable length"
        if slot := self.slot:
            rows = sorted({cell // slot.carriers for cell in slot.pilots})
            pilots = f"{len(slot.pilots)} pilots in the symbols {rows}" if rows else "no pilots"
            grid = f"{slot.symbols} symbols by {slot.carriers} carriers"
            return f"slots of {grid}, with {self.bits_per_symbol} bit(s) a cell and {pilots}"
        kind = "complex" if self.is_complex else "real"
        values = f"[{self.shape[0]}] {kind} values" if self.shape else f"one {kind} value"
        return f"{values} for every {self.bits_per_symbol} bit(s)"


def layout_of(channel: Channel | None) -> Layout:
    """The layout that a simulator states. Without one, it gives one real value for each bit."""
    default = Layout(variable_length=bool(channel and channel.variable_length))
    return getattr(channel, "layout", default)


def check_whole_symbols(n: int, bits_per_symbol: int) -> None:
    if n % bits_per_symbol:
        raise InputError(f"n={n} is odd, but each letter of a strand has two bits; use {n + 1}")


def check_memoryless(channel: Channel | None, wrapping: Wrapping | None) -> None:
    """Refuse to split columns for a channel that is known to have memory."""
    if wrapping and wrapping.splits_columns and channel and channel.states != 1:
        raise InputError(
            f"max_column_weight needs a memoryless channel, and {type(channel).__name__} has memory"
        )
