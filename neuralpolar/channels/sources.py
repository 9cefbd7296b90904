"""Sources of (x, y) samples: all that training, design and evaluation see of a channel."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from inspect import signature

import torch
from torch import Tensor

from neuralpolar.channels.base import PADDING, Channel, Placer, is_built_in
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.layout import Layout, check_memoryless
from neuralpolar.checks import InputError, first_line, positive_number
from neuralpolar.codes.wrapping import Wrapping, input_block
from neuralpolar.devices import Batches, is_out_of_memory, moved
from neuralpolar.seeds import borrowed_globals, offspring, random_bits
from neuralpolar.tensors import TensorLike, is_checked

# A length that symbols of 1 to 10, 12, 14 or 16 bits all fill.
_DIVISIBLE = 5040
PARTS = ("training", "design", "test")


@dataclass(frozen=True)
class Samples:
    """Inputs ``[frames, n]`` and their outputs. `law` has the sections of x's process.

    Without one, `entropy` is the bits in each of a frame's bits: below one if they are biased.
    """

    x: Tensor
    y: Tensor
    law: Tensor | None = None
    entropy: Tensor | float = 1.0


class Source(ABC):
    """Blocks of inputs and outputs, on the device of the generator that draws them.

    Attributes:
        channel: What simulates them, or None if they are recorded.
        simulator: The same, if it is a `Channel` and so may have a known law.
        bias: What is said of recorded bits that are not uniform.
    """

    channel: Callable[..., TensorLike] | None = None
    simulator: Channel | None = None

    symmetric = False
    entropy = 1.0
    bias: str | None = None
    process: InputProcess | None = None

    @property
    def recorded(self) -> "Source":
        """The source whose distinct blocks lie behind these."""
        return self

    @abstractmethod
    def layout(self, generator: torch.Generator) -> Layout: ...

    @abstractmethod
    def draw(self, frames: int, n: int, generator: torch.Generator) -> Samples:
        """Random blocks. Those of a recording may overlap."""

    def frames_available(self, n: int) -> float:
        """How many blocks of `n` bits there are without overlap."""
        return math.inf

    def seeded_by(self, generator: torch.Generator) -> AbstractContextManager[None]:
        """Within it, the samples follow from the generator's seed, however the channel draws."""
        return nullcontext()

    def check_length(self, n: int) -> None:  # noqa: B027
        """Refuse a length of which there is no block."""

    def lost_frames(self, frames: int) -> int:
        """The frames of which nothing arrived, and which are left out among the first `frames`."""
        return 0

    def wrapped(self, wrapping: Wrapping | None) -> "Source":
        """A source whose y is received for the wrapped x."""
        if wrapping:
            raise InputError(f"a capture's bits are already sent, so it cannot test {wrapping}")
        return self

    def at_power(self, mean_power: float | None) -> "Source":
        """The source for words of this power, if the channel's noise refers to that."""
        return self

    def shard(self, number: int, count: int) -> "Source":
        """A source that shares no sample with the other shards, if their generators differ."""
        return self

    def read_like(self, other: "Source") -> "Source":
        """The same samples, taken in the way that another part of their recording is."""
        return self

    def training_block(self, n: int) -> int:
        """The length to train on: `n`, unless the source's blocks have a length of their own."""
        return n

    def longest_block(self, n: int) -> int:
        """The longest block to measure on: `n`, halved until there are four such blocks."""
        while n > 1 and self.frames_available(n) < 4:
            n //= 2
        return n

    def distinct(self, first: int, frames: int, n: int, generator: torch.Generator) -> Samples:
        """Blocks number `first` onwards, which share no symbol with any other number."""
        return self.draw(frames, n, generator)

    def measured(
        self,
        measure: Callable[[Samples], Tensor],
        frames: int,
        n: int,
        batch_size: int,
        generator: torch.Generator,
    ) -> Tensor:
        """The values ``[..., frames]`` that `measure` gives for up to `frames` distinct blocks."""

        def job(rows: slice) -> Tensor:
            return measure(self.distinct(rows.start, rows.stop - rows.start, n, generator))

        total = int(min(frames, self.frames_available(n)))
        return torch.cat(list(Batches(batch_size).map(total, job)), -1)

    def some(self, frames: int, n: int, generator: torch.Generator) -> Samples:
        """Up to `frames` distinct blocks."""
        return self.distinct(0, int(min(frames, self.frames_available(n))), n, generator)


class Resampled(Source):
    """A recording's blocks from random starts, of which there is no end."""

    def __init__(self, source: Source) -> None:
        self.source, self.bias, self.entropy = source, source.bias, source.entropy

    @property
    def recorded(self) -> Source:
        return self.source

    def layout(self, generator: torch.Generator) -> Layout:
        return self.source.layout(generator)

    def draw(self, frames: int, n: int, generator: torch.Generator) -> Samples:
        return self.source.draw(frames, n, generator)


class Simulation(Source):
    """Uniform bits, or those of an input process, sent through any callable x -> y.

    A callable that is no `Channel` gets float32 bits ``[frames, n]``, and the generator if it has a
    parameter of that name. If a symbol's bits do not divide n, as with 64-QAM, it gets a few more.
    With `lengths`, it is called at those alone, and blocks of other lengths are cut from them.
    """

    channel: Callable[..., TensorLike]

    def __init__(
        self,
        channel: Callable[..., TensorLike],
        process: InputProcess | None = None,
        wrapping: Wrapping | None = None,
        lengths: tuple[int, ...] = (),
    ) -> None:
        if not callable(channel):
            raise InputError(f"channel={channel!r} is not callable; a channel maps x to y")
        self.channel, self.process, self.wrapping = channel, process, wrapping
        self.lengths = lengths
        self.simulator = channel if isinstance(channel, Channel) else None
        self.symmetric = bool(self.simulator and self.simulator.symmetric)
        self._sender = self.simulator and self.simulator.for_input(process)
        self._place = Placer(channel)
        self._group = 0  # the bits in a symbol, once a length has failed
        self._layout: Layout | None = None

    def layout(self, generator: torch.Generator) -> Layout:
        if isinstance(stated := getattr(self.channel, "layout", None), Layout):
            return stated
        if getattr(self.channel, "variable_length", False):
            return Layout(variable_length=True)
        n = min(self.lengths, default=64)
        y = self._probe(2, n, generator)
        if not self.simulator and _may_be_words(y):
            with borrowed_globals(generator):  # few frames may show no padding
                if _are_words(self._probe(max(2, 2**14 // n), n, generator)):
                    return Layout(variable_length=True)
        n += -n % max(self._group, 1)
        if n % y.shape[1] and self.simulator:  # it fills its last symbol itself
            n = y.shape[1] * -(-n // y.shape[1])
        if n % y.shape[1]:
            raise InputError(
                f"the channel returned shape {list(y.shape)} for x of shape [2, {n}]; expected "
                "[frames, symbols] or [frames, symbols, D], with a whole number of bits a symbol"
            )
        return Layout(n // y.shape[1], tuple(y.shape[2:]), y.is_complex())

    def draw(self, frames: int, n: int, generator: torch.Generator) -> Samples:
        if self.process is None:
            x, law = random_bits((frames, n), generator, generator.device), None
        else:
            law, block = moved(self.process.law(n), generator.device), input_block(self.wrapping, n)
            x = self.process.draw(frames * n // block, block, generator).reshape(frames, n)
        sent = self.wrapping.wrap(x, generator) if self.wrapping else x
        is_named = not self.lengths or self.wrapping or n in self.lengths
        return Samples(x, (self.send if is_named else self._recut)(sent, generator), law)

    def longest_block(self, n: int) -> int:
        return max(self.lengths, default=n)

    def _probe(self, frames: int, n: int, generator: torch.Generator) -> Tensor:
        if self.process is None or self.lengths:
            return self.send(random_bits((frames, n), generator, generator.device), generator)
        return self.draw(frames, n, generator).y

    def _recut(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """Send blocks end to end in frames of a length that the channel takes, then cut them."""
        self._layout = layout = self._layout or self.layout(offspring(generator, generator.device))
        if layout.variable_length:
            return self.send(x, generator)
        size, (frames, n), bits = max(self.lengths), x.shape, layout.bits_per_symbol
        size -= size % bits  # `send` fills the last symbol
        series = filled(filled(x, bits).reshape(1, -1), size).view(-1, size)
        y = self.send(filled(series, max(self.lengths)), generator)[:, : size // bits]
        return y.flatten(0, 1)[: frames * -(-n // bits)].unflatten(0, (frames, -1))

    def wrapped(self, wrapping: Wrapping | None) -> Source:
        check_memoryless(self.simulator, wrapping)
        return Simulation(self.channel, self.process, wrapping, self.lengths)

    def at_power(self, mean_power: float | None) -> Source:
        other = copy.copy(self)
        if self.simulator and mean_power:
            other._sender = self.simulator.at_power(mean_power)
        return other

    def seeded_by(self, generator: torch.Generator) -> AbstractContextManager[None]:
        return nullcontext() if is_built_in(self.channel) else borrowed_globals(generator)

    def send(self, x: Tensor, generator: torch.Generator) -> Tensor:
        if self._sender:
            return self._place(self._sender.transmit, x, generator)
        if not self._group:
            with suppress(InputError):
                y = self._call_checked(x, generator)
                if x.shape[1] % y.shape[1] == 0 or (_may_be_words(y) and _are_words(y)):
                    return y
            self._group = 1
            with suppress(InputError):
                symbols = self._call_checked(x.new_zeros(2, _DIVISIBLE), generator).shape[1]
                self._group = 1 if _DIVISIBLE % symbols else _DIVISIBLE // symbols
        return self._call_checked(filled(x, self._group), generator)

    @torch.no_grad()
    def _call_function(self, x: Tensor, generator: torch.Generator) -> TensorLike:
        return called("the channel", self.channel, x.float(), generator)

    def _call_checked(self, x: Tensor, generator: torch.Generator) -> Tensor:
        y = self._place(self._call_function, x, generator)
        if y.ndim not in (2, 3) or len(y) != len(x) or 0 in y.shape[1:]:
            raise InputError(
                f"the channel returned shape {list(y.shape)} for x of shape {list(x.shape)}; "
                "expected [frames, symbols] or [frames, symbols, D]"
            )
        if is_checked(y) and y.isnan().any():
            raise InputError("the channel returned NaN")
        return y


@dataclass(frozen=True)
class Splits:
    """Where each stage takes its samples. The design part also validates training."""

    training: Source
    design: Source
    test: Source


def filled(x: Tensor, multiple: int) -> Tensor:
    """Each row, and as many of its first bits again as make its length such a multiple."""
    spare = torch.arange(-x.shape[1] % multiple, device=x.device) % x.shape[1]
    return torch.cat([x, x[:, spare]], 1)


def _may_be_words(y: Tensor) -> bool:
    is_real = y.ndim == 2 and not y.is_complex()
    return is_real and bool(((y == 0) | (y.abs() == 1)).all() & (y == 0).any())


def _are_words(y: Tensor) -> bool:
    """Whether -1 comes at the ends of rows, and only there."""
    is_padding = y == PADDING
    return bool(is_padding.any() & ~(is_padding[:, :-1] & ~is_padding[:, 1:]).any())


def called(
    name: str, function: Callable[..., TensorLike], x: Tensor, generator: torch.Generator | None
) -> TensorLike:
    """Call a user's function, with the generator if it has that parameter."""
    keywords = {}
    with suppress(ValueError):  # built-in functions have no signature
        signed = function.forward if isinstance(function, torch.nn.Module) else function
        keywords = {"generator": generator} if "generator" in signature(signed).parameters else {}
    try:
        return function(x, **keywords)
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise InputError(f"{name} raised {type(error).__name__}: {first_line(error)}") from error


def spans(split: Sequence[float], length: int) -> dict[str, tuple[int, int]]:
    """The first and the last row, plus one, of each part of a recording with `length` rows."""
    if not isinstance(split, Sequence) or len(split) != len(PARTS):
        raise InputError(f"split={split!r} needs three shares: {', '.join(PARTS)}")
    shares = [positive_number("split", share) for share in split]
    if abs(sum(shares) - 1) > 1e-6:
        raise InputError(f"split={shares} sums to {sum(shares):g}; the shares must sum to 1")
    first, second = round(shares[0] * length), round((shares[0] + shares[1]) * length)
    return dict(zip(PARTS, [(0, first), (first, second), (second, length)], strict=True))
