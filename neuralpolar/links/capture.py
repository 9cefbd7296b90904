"""A recording as the user holds it: the bits labelled, the two sides lined up, and cut in parts."""

import hashlib
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from neuralpolar.channels.base import plain_values
from neuralpolar.checks import Config, InputError, flag, optional, real_number, whole_number
from neuralpolar.files import PathLike
from neuralpolar.formats.descriptions import CAPTURE, CAPTURE_FILE
from neuralpolar.links.aligned import Aligned
from neuralpolar.links.arrangement import aligner_for, refuse_words
from neuralpolar.links.capture_link import CaptureLink
from neuralpolar.links.diagnosis import Diagnosis
from neuralpolar.links.landmarks import SPAN, has_landmarks, landmarks
from neuralpolar.links.ofdm.arrangement import as_grid
from neuralpolar.links.ofdm.grid import OFDM, described
from neuralpolar.links.ofdm.recording import aligned_ofdm
from neuralpolar.links.regularity import has_memory
from neuralpolar.links.synchronisation.aligner import NoSignalError
from neuralpolar.links.synchronisation.fitting import Hints
from neuralpolar.links.synchronisation.ofdm_acquisition import cyclic_prefix_in
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.readers.array_file import ArrayFile, open_arrays
from neuralpolar.readers.arrays import Selector
from neuralpolar.tensors import TensorLike, as_tensor
from neuralpolar.training.link import Link, as_link

SENT, RECEIVED = ("x", "tx", "sent"), ("y", "rx", "received")
_SINGLE_CARRIER = "bits_per_symbol", "carrier", "looped", "phase_noise", "bursts", "track", "packed"


class Capture:
    """A recording of what was sent over a link and what was received. It stands in for a channel.

    It is cut into three consecutive parts. `train` learns on the first and validates on the second,
    `design_code` uses the second, and every reported rate and error count comes from the third.

    Args:
        x: What was sent: bits, +1 and -1, levels or complex points, as ``[T]`` or ``[T, columns]``.
        y: What was received, real or complex, as ``[samples]`` or ``[samples, columns]``.
        split: The shares of the training, design and test parts.
        delay: The samples by which y lags behind x. By default it is found.
        samples_per_symbol: Whole or not. By default it is found, like the arguments below.
        bits_per_symbol: Groups a single column of bits, or keeps close levels apart.
        carrier: The carrier's offset to start from, in cycles a symbol.
        phase_noise: The standard deviation of the carrier's phase step from symbol to symbol.
        looped: Whether x was sent over and over.
        bursts: Whether each row of x and y is a burst.
        track: Whether to follow the clock, the carrier and the gain. False takes y as it is.
        symbols: Use only this many rows of x, or bits if it is packed.
        packed: If x is bytes of eight bits: "big" if the highest comes first, or else "little".
            False takes them for symbol numbers.
        ofdm: For OFDM and DMT. x is then ``[symbols, carriers]``, and y is raw samples or bins of
            x's shape. Packets have one more axis before those. `samples_per_symbol` counts a whole
            OFDM symbol, with its prefix.

    Attributes:
        reading: What was found: `symbols`, `bits_per_symbol`, `samples_per_symbol`, `delay`,
            `clock_ppm`, `carrier`, `phase_noise`, `loops`, `bursts`, the share that is `left_out`,
            any `pattern` in x, and in `points` the real and imaginary part of each label's point.

    Examples:
        >>> x = np.random.default_rng(0).choice([-3, -1, 1, 3], 5000)
        >>> npl.Capture(x, np.concatenate([np.zeros(7), 0.1 * x]))
        Capture(5000 symbols of 2 bit(s), with Gray labels, 1 sample(s) each; corrected a delay
        of 7 sample(s))
    """

    def __init__(
        self,
        x: TensorLike,
        y: TensorLike,
        split: Sequence[float] = (0.6, 0.2, 0.2),
        *,
        delay: int | str = "auto",
        samples_per_symbol: float | None = None,
        bits_per_symbol: int | None = None,
        carrier: float | None = None,
        phase_noise: float | None = None,
        looped: bool | None = None,
        bursts: bool | None = None,
        track: bool | None = None,
        symbols: int | None = None,
        packed: str | bool | None = None,
        ofdm: OFDM | None = None,
    ) -> None:
        hints = Hints(
            split,
            optional(real_number, "samples_per_symbol", samples_per_symbol, 1, 2**32),
            optional(real_number, "carrier", carrier, -0.5, 0.5),
            optional(real_number, "phase_noise", phase_noise, 0, 1),
            optional(flag, "looped", looped),
            None if delay == "auto" else whole_number("delay", delay, -(2**62)),
            bits_per_symbol,
            optional(whole_number, "symbols", symbols, 1),
        )
        self.aligned: Aligned
        aligner = None
        if grid := as_grid(ofdm):
            options = vars(hints) | {"bursts": bursts, "track": track, "packed": packed}
            if named := [key for key in _SINGLE_CARRIER if options[key] is not None]:
                raise InputError(f"{named[0]} is for a single carrier; leave it out with ofdm")
            self.aligned, received = aligned_ofdm(x, y, grid, hints)
        else:
            refuse_words(y)
            try:
                aligner = aligner_for(x, y, hints, optional(flag, "bursts", bursts), packed)
                self.aligned, received = aligner.best(optional(flag, "track", track)), aligner.y
            except InputError as error:
                _refuse_ofdm(x, y)
                if aligner and isinstance(error, NoSignalError):
                    raise Diagnosis(aligner).refusal(str(error)) from None
                raise
            Diagnosis(aligner).check(self.aligned)
        self._received, self._aligner = received, aligner
        self.parts, self.reading = self.aligned.parts(), self.aligned.reading
        self._first_tested = (spans := self.aligned.pattern.spans)["test"][0] - spans["training"][0]
        self.fingerprint = hashlib.sha256(np.ascontiguousarray(received).data).hexdigest()[:16]
        settings = {"delay": self.reading["delay"], "split": split}
        self.origin = {"_target_": CAPTURE, **plain_values(settings)}
        _tell_of_patterns(self.aligned)

    def provenance(self) -> Config:
        """What a model notes of its samples."""
        seen = {"symbols_seen": self._first_tested, "samples_seen": self._landmarks}
        return {"capture": self.fingerprint, **seen}

    @cached_property
    def _landmarks(self) -> list[str]:
        return landmarks(self._received, self.aligned.samples("training", "design", span=SPAN))

    def check_unseen_by(self, name: str, provenance: Config) -> None:
        if provenance.get("capture") == self.fingerprint:
            seen = whole_number("symbols_seen", provenance.get("symbols_seen", 0))
            if (first := self._first_tested) < seen:
                raise InputError(
                    f"{name} has seen this capture's first {seen} symbols, but the test part "
                    f"starts at {first}; use the channel.split that it was trained with"
                )
        if stored := provenance.get("samples_seen"):
            starts = self.aligned.samples("test", span=SPAN)
            if has_landmarks(self._received, starts, stored):
                raise InputError(
                    f"{name} was trained on samples that are in this capture's test part; give "
                    "the recording as it was given to train, or another one"
                )

    @classmethod
    def read(
        cls,
        path: PathLike,
        split: Sequence[float] = (0.6, 0.2, 0.2),
        *,
        x_path: PathLike | None = None,
        key: Selector = None,
        x: Selector = None,
        y: Selector = None,
        dtype: str | None = None,
        x_dtype: str | None = None,
        **options: Any,
    ) -> "Capture":
        """Open a recording in NumPy, MATLAB, text or SigMF files, or in bare samples.

        Args:
            path: The file that holds y, and x too unless `x_path` is given.
            split: As for `Capture`.
            x_path: A second file, for x.
            key: The variable whose columns hold both.
            x: Variables or columns, by name or from position 0. By default "x", "tx" or "sent".
            y: Likewise. By default "y", "rx" or "received".
            dtype: For bare samples whose suffix does not tell, such as "complex64".
            x_dtype: The same for `x_path`.
            **options: The other arguments of `Capture`.
        """
        with open_arrays(path, "capture", dtype) as file:
            is_open = x_path is None and x is None and y is None
            if is_open and (pair := _unnamed_pair(file, key)):
                x, y = pair
            received = file.choose("y", y, key, RECEIVED, x_path is not None, True).whole()
            if x_path is None:
                sent = file.choose("x", x, key, SENT, False, True).whole()
        if x_path is not None:
            with open_arrays(x_path, "capture", x_dtype) as file:
                sent = file.choose("x", x, None, SENT, True, True).whole()
        try:
            capture = cls(sent, received, split, **options)
        except InputError as error:
            error.args = (f"capture {path}: {error}",)
            raise
        files = {"path": path, "x_path": x_path, "dtype": dtype, "x_dtype": x_dtype}
        if isinstance(options.get("ofdm"), OFDM):
            options["ofdm"] = described(options["ofdm"])
        arguments = plain_values({**files, "key": key, "x": x, "y": y, **options})
        capture.origin = arguments | capture.origin | {"_target_": CAPTURE_FILE}
        return capture

    def __str__(self) -> str:
        return "; ".join(self.aligned.findings())

    def __repr__(self) -> str:
        return f"Capture({self})"


def _refuse_ofdm(x: TensorLike, y: TensorLike) -> None:
    """Say so if a recording that could not be read as a single carrier looks like OFDM."""
    sent, received = as_tensor("x", x), as_tensor("y", y).squeeze().numpy(force=True)
    if received.ndim == 1 and (form := cyclic_prefix_in(Series.of(received * 1.0))):
        raise InputError(
            "y looks like OFDM, with an FFT of {0} samples and a cyclic prefix of {1}. Give "
            "ofdm=npl.OFDM({0}, {1}, carriers), or on the command line channel.ofdm.fft_size={0}, "
            "channel.ofdm.cyclic_prefix={1} and channel.ofdm.carriers".format(*form)
        ) from None
    if received.ndim == 1 and sent.ndim == 2 and sent.is_complex() and min(sent.shape) > 8:
        raise InputError(
            f"x has shape {list(sent.shape)}, which looks like OFDM's symbols by carriers. Give "
            "ofdm=npl.OFDM(fft_size, cyclic_prefix, carriers), or the keys of channel.ofdm"
        ) from None


def _tell_of_patterns(aligned: Aligned) -> None:
    regularity, rows = aligned.regularity, aligned.rows("training")
    if regularity.lag in (1, 2) and len(rows) and has_memory(aligned.y[rows], aligned.labels[rows]):
        raise InputError(
            f"x is {regularity.name}, and y depends on neighbouring symbols too, so the pattern "
            "cannot be told from the channel; record uniform, independent bits, and give x "
            "with one row for each symbol"
        )
    if regularity.span:
        warnings.warn(
            f"x is {regularity.name}, so a model could guess it without the channel. The recording "
            f"is shuffled in pieces of up to {regularity.span} symbol(s) to prevent that, which "
            "understates a channel with a longer memory; independent bits avoid it",
            stacklevel=3,
        )
    if regularity.bias:
        warnings.warn(
            f"the recorded bits are biased: {regularity.bias}. Information rates count only what "
            "they hold, and only a code that is shaped to send the same symbols can be measured",
            stacklevel=3,
        )


def _unnamed_pair(file: ArrayFile, key: Selector) -> tuple[int, int] | None:
    """The columns of x and y, if there are two without names and only one can have been sent."""
    if file.table.names if file.table else key is None and len(file.variables) > 1:
        return None
    array = file.choose("key", None, key, is_series=True)
    if array.shape[1:] != (2,):
        return None
    rows = array.read(0, min(len(array), 2**14))
    few, many = sorted((len(np.unique(rows[:, column])), column) for column in range(2))
    return (few[1], many[1]) if 8 * few[0] < many[0] else None


@as_link.register
def _as_link(capture: Capture, config: Config | None = None) -> Link:
    return CaptureLink(capture, config, capture.aligned, capture._aligner)
