"""A recording with one row a symbol, and what was found on the way there."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.layout import Layout
from neuralpolar.channels.sources import PARTS, Samples, Source, Splits
from neuralpolar.checks import Config, InputError
from neuralpolar.devices import moved
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.links.constellations import Labelling, bits_of
from neuralpolar.links.pattern import Pattern
from neuralpolar.links.regularity import (
    Regularity,
    spliced,
    surprisals,
    window_numbers,
    with_random_symbols,
)
from neuralpolar.links.synchronisation.front_end import FrontEnd
from neuralpolar.links.synchronisation.tracker import Trace
from neuralpolar.tensors import as_tensor

# A pattern with fewer different windows is too poor to fit a long equaliser to.
_VARIED, _USUAL_ECHO = 2**14, 31


@dataclass(eq=False)
class CapturePart(Source):
    """Part of a capture: bits ``[symbols, bits per symbol]`` and outputs ``[symbols, ...]``.

    If the labels are biased, `surprisals` has the bits in each of a symbol's bits.
    """

    name: str
    x: Tensor
    y: Tensor
    form: Layout
    surprisals: Tensor | None
    entropy: float
    bias: str | None

    def layout(self, generator: torch.Generator) -> Layout:
        return self.form

    def frames_available(self, n: int) -> int:
        return len(self.x) // self.form.block_shape(n)[0]

    def check_length(self, n: int) -> None:
        if not self.frames_available(n):
            raise InputError(
                f"the capture's {self.name} part has {self.x.numel()} bits, too few for a block of "
                f"{n}; use a shorter block, a longer capture or another channel.split"
            )

    def draw(self, frames: int, n: int, generator: torch.Generator) -> Samples:
        self.check_length(n)
        choices = len(self.x) - self.form.block_shape(n)[0] + 1
        starts = torch.randint(choices, (frames,), generator=generator, device=generator.device)
        return self._blocks(starts, n)

    def distinct(self, first: int, frames: int, n: int, generator: torch.Generator) -> Samples:
        numbers = torch.arange(first, first + frames, device=generator.device)
        return self._blocks(numbers * self.form.block_shape(n)[0], n)

    def shard(self, number: int, count: int) -> "CapturePart":
        """One of `count` consecutive pieces."""
        rows = slice(number * len(self.x) // count, (number + 1) * len(self.x) // count)
        bits = None if self.surprisals is None else self.surprisals[rows]
        return replace(self, x=self.x[rows], y=self.y[rows], surprisals=bits)

    def _blocks(self, starts: Tensor, n: int) -> Samples:
        self.check_length(n)
        self.x, self.y = self.x.to(starts.device), moved(self.y, starts.device)
        times = starts[:, None] + torch.arange(self.form.block_shape(n)[0], device=starts.device)
        x, y = self.x[times].flatten(1)[:, :n], self.y[times]
        if self.surprisals is None:
            return Samples(x, y)
        self.surprisals = self.surprisals.to(starts.device)
        return Samples(x, y, None, self.surprisals[times].mean(1))


@dataclass(frozen=True)
class Aligned:
    """Row i of `y` belongs to symbol number ``pattern.first + i``.

    Attributes:
        is_heard: False for the symbols that are left out, such as those of a dropout.
        trace: The front end's tracks, if it found the signal.
        period: Without one: the samples a symbol.
        are_pairs: Whether x and y were paired as they stand.
    """

    pattern: Pattern
    y: np.ndarray
    is_heard: np.ndarray
    delays: list[int]
    front_end: FrontEnd | None = None
    trace: Trace | None = None
    period: int = 1
    are_pairs: bool = False
    has_neighbours_in_time = True  # and so may need a linear equaliser
    is_demapped: bool = False  # whether y is each bit's output and gain, as for BPSK in unit noise

    @property
    def sent(self) -> Labelling:
        return self.pattern.sent

    @property
    def numbers(self) -> np.ndarray:
        return self.pattern.first + np.arange(len(self.y))

    @property
    def labels(self) -> np.ndarray:
        return self.pattern.labels_at(self.numbers)

    @property
    def bits(self) -> np.ndarray:
        return bits_of(self.labels, self.sent.width)

    @property
    def layout(self) -> Layout:
        return Layout(self.sent.bits_per_symbol, self.y.shape[1:], np.iscomplexobj(self.y))

    def rows(self, part: str) -> np.ndarray:
        """The rows of a part that count. A preamble is known to the receiver, so it does not."""
        pattern, numbers = self.pattern, self.numbers
        is_counted = self.is_heard & ~pattern.is_pilot(numbers)
        return np.flatnonzero(is_counted & pattern.is_in(part, numbers))

    def parts(self, receiver: Receiver | None = None) -> Splits:
        """The three splits. A receiver sees the whole series, so that no block lacks neighbours.

        A patterned x is spliced after that.
        """
        x, y, layout, sources = torch.from_numpy(self.bits), as_tensor("y", self.y), self.layout, []
        if receiver:
            y, layout = receiver.of_series(y), receiver.observed
        regularity, labels = self.regularity, self.labels
        for name in PARTS:
            rows: Any = self.rows(name)
            if len(rows) and regularity.span:
                rows = rows[spliced(labels[rows], regularity.span)]
            elif len(rows) and rows[-1] - rows[0] == len(rows) - 1:
                rows = slice(rows[0], rows[-1] + 1)  # a slice needs no copy
            bits = None
            if (regularity.span or regularity.bias) and len(labels[rows]):
                bits = torch.from_numpy(surprisals(labels[rows], self.sent.width)).float()
            entropy, bias = 1.0 if bits is None else float(bits.mean()), regularity.bias
            sources.append(CapturePart(name, x[rows], y[rows], layout, bits, entropy, bias))
        return Splits(*sources)

    @cached_property
    def regularity(self) -> Regularity:
        """What is not random about x, apart from what is known to repeat."""
        pattern = self.pattern
        numbers = np.arange(len(pattern.labels)) if pattern.loop else self.numbers
        is_news = ~pattern.is_pilot(numbers)
        result = Regularity.of(pattern.labels[numbers[is_news]], self.sent.width)
        if not (result.span and pattern.loop):
            return result
        # Each part holds only some of the loop, so only of shorter windows does it hold them all.
        held = int(np.log2(len(numbers) / 8)) // self.layout.bits_per_symbol
        return replace(result, span=max(1, min(result.span, held)))

    def for_equaliser(self, reach: int) -> tuple[np.ndarray, np.ndarray, int, int]:
        """Outputs, labels and a reach with which no equaliser can guess x from its neighbours.

        Last comes the number of training rows that then differ in the symbols around them.
        """
        rows, lag = self.rows("training"), self.regularity.lag or 2 * reach + 1
        distinct, is_correlated = len(rows), lag <= reach
        if self.pattern.loop or self.regularity.span:
            windows = window_numbers(self.labels, 1 + 48 // self.layout.bits_per_symbol)
            distinct = len(np.unique(windows[rows]))
        if lag > 2 and (is_correlated or (self.regularity.span and distinct < _VARIED)):
            points = self.sent.alphabet if self.sent.is_shaped and self.sent.alphabet.size else None
            y, labels, known = with_random_symbols(self.y, self.labels, points, rows)
            if known > min(lag // 2, _USUAL_ECHO):
                return y, labels, reach, len(rows)
        return self.y, self.labels, (lag - 1) // 2 if is_correlated else reach, distinct

    def samples(self, *parts: str, span: int) -> np.ndarray:
        """The recorded samples from which `span` more still lie in those parts."""
        is_inside = np.any([self.pattern.is_in(part, self.numbers) for part in parts], 0)
        starts, period = self.starts
        starts, firsts = np.unique(starts.astype(int), return_index=True)
        is_inside, ahead = (is_inside & self.is_heard)[firsts], 2 + int(span / period)
        starts = starts[:-ahead][is_inside[:-ahead] & is_inside[ahead:]]
        return (starts[:, None] + np.arange(math.ceil(period))).ravel()

    @property
    def starts(self) -> tuple[np.ndarray, float]:
        """The sample at which each row's symbol starts, and the samples in a symbol."""
        if self.front_end and self.trace:
            return self.trace.tracks.times, self.front_end.period
        return self.delays[-1] + self.numbers * self.period, self.period

    @property
    def reading(self) -> Config:
        front, trace, period = self.front_end, self.trace, self.starts[1]
        is_tracked, clock, carrier, phase_noise = bool(front and front.is_tracked), None, None, None
        if front and trace and is_tracked:
            clock = (nominal := nominal_period(period)) and 1e6 * (nominal / period - 1)
            if front.has_carrier:
                carrier = (trace.slope(trace.tracks.phases) - front.turn) / (2 * np.pi)
                phase_noise = front.phase_variance**0.5
        pattern, heard = self.pattern, np.flatnonzero(self.is_heard)
        # What lies before the first symbol that was heard, or after the last, is no loss in a loop.
        count = int(heard[-1] - heard[0] + 1) if pattern.loop and len(heard) else len(self.y)
        is_idle = pattern.is_fill[self.numbers % len(pattern.labels)] & ~self.is_heard
        return {
            "symbols": count,
            "bits_per_symbol": self.layout.bits_per_symbol,
            "streams": pattern.labels.shape[1],
            "samples_per_symbol": period,
            "delay": self.delays[-1],
            "equally_good_delays": self.delays[:-1],
            "points": [[p.real, p.imag] for p in self.sent.alphabet[:1].ravel().tolist()] or None,
            "merged_within": self.sent.merged,
            "tracked": is_tracked,
            "loops": count / len(pattern.labels) if pattern.loop else None,
            "bursts": len(pattern.labels) // pattern.burst if pattern.burst else None,
            "preamble": len(pattern.preamble),
            "anchor": pattern.anchor,
            "shift": front.shift if front else 0.0,
            "turn": self.sent.turn,
            "alternates": self.sent.alternates,
            "pilots": float(self.sent.is_pilot.mean()),
            "fill": float(pattern.is_fill.mean()),
            "pattern": self.regularity.name,
            "left_out": max(0.0, 1 - (len(heard) + int(is_idle.sum())) / count),
        } | {"clock_ppm": clock, "carrier": carrier, "phase_noise": phase_noise}

    def findings(self) -> Iterator[str]:
        reading = self.reading
        labels = ", with Gray labels" * bool(reading["points"] and reading["bits_per_symbol"] > 1)
        streams = f" in {reading['streams']} streams" * (reading["streams"] > 1)
        symbols = f"{reading['symbols']} symbols of {reading['bits_per_symbol']} bit(s)"
        yield f"{symbols}{streams}{labels}, {reading['samples_per_symbol']:.6g} sample(s) each"
        delay = reading["delay"]
        yield f"corrected a delay of {delay} sample(s)" if delay else "no delay"
        yield from (f"{other} fits as well" for other in reading["equally_good_delays"])
        notes = {
            "merged_within": "merged levels of x that lie within {:.2g} of their mean",
            "clock_ppm": "the symbol clock is off by {:+.0f} ppm",
            "carrier": "the carrier is off by {:.3g} cycles a symbol",
            "phase_noise": "its phase is followed for steps of {:.2g} rad",
            "loops": "x is looped {:.1f} times, and split by position in it",
            "bursts": "{} bursts",
            "preamble": "their first {} symbols are a preamble, and do not count",
            "anchor": "each is found by {} symbols in its middle, which do not count",
            "turn": "its constellation turns by {:.3g} rad a symbol",
            "alternates": "two constellations alternate, so a symbol here is a pair of x's",
            "shift": "mixed down from {:.4g} cycles a sample",
            "pilots": "{:.1%} of x are pilots, headers or gaps, and do not count",
            "fill": "{:.1%} of x is idle fill, and does not count",
            "left_out": "{:.2%} of the symbols are left out, where the signal is lost",
        }
        least = {"clock_ppm": 0.5, "carrier": 1e-7, "phase_noise": 2e-4, "left_out": 5e-5}
        yield from noted(reading, notes, least)
        if (rows := self.sent.oversampling) > 1:
            yield f"x has {rows} rows for each symbol, which count as one"
        if order := self.sent.packing:
            yield f"x is packed in bytes, the {'highest' if order == 'big' else 'lowest'} bit first"


def noted(reading: Config, notes: dict[str, str], least: dict[str, float]) -> Iterator[str]:
    """The notes for the values of a reading that are larger than their `least`."""
    keys = (key for key in notes if abs(reading[key] or 0) > least.get(key, 0))
    return (notes[key].format(reading[key]) for key in keys)


def nominal_period(period: float) -> float | None:
    """The simple fraction within 500 ppm, if there is one."""
    near = (round(period * n) / n for n in (1, 2, 3, 4, 5, 8, 10) if n * period < 200)
    return next((simple for simple in near if abs(simple / period - 1) < 5e-4), None)
