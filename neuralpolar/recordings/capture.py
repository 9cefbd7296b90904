"""A recording as the user holds it: the bits labelled, the two sides lined up, and cut in parts."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from neuralpolar.channels.base import plain_values
from neuralpolar.checks import InputError, flag, one_of, real_number, whole_number
from neuralpolar.files import PathLike
from neuralpolar.readers.array_file import WIDEST, ArrayFile, open_arrays
from neuralpolar.readers.arrays import Array
from neuralpolar.receivers.ofdm.grid import OFDM, OFDMFrontEnd, described
from neuralpolar.receivers.series import Series
from neuralpolar.recordings.aligned import Aligned
from neuralpolar.recordings.aligner import Aligner
from neuralpolar.recordings.constellations import label
from neuralpolar.recordings.landmarks import SPAN, has_landmarks, landmarks
from neuralpolar.recordings.ofdm import aligned_ofdm, as_grid
from neuralpolar.recordings.splicing import has_memory
from neuralpolar.recordings.synchronisation import Given
from neuralpolar.tensors import as_tensor

SENT, RECEIVED = ("x", "tx", "sent"), ("y", "rx", "received")
_BIT_ORDERS = "big", "little"
# The `_target_` of a capture that came from arrays, and of one that came from a file.
FROM_ARRAYS, FROM_FILE = "neuralpolar.Capture", "neuralpolar.Capture.read"
_WORDS = (
    "y holds words of unlike lengths, which do not line up with x; for strands and their reads, "
    "use npl.Reads or channel=reads"
)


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
        symbols: Use only this many symbols of x.
        packed: If x is bytes of eight bits: "big" if the highest comes first, or else "little".
            False takes them for symbol numbers.
        ofdm: For OFDM and DMT. x is then ``[symbols, carriers]``, and y is raw samples or bins of
            x's shape. `samples_per_symbol` counts a whole OFDM symbol, with its prefix.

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
        x: Any,
        y: Any,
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
        self._aligner: Aligner | None = None
        self._packing: str | None = None
        count = _maybe(whole_number, "symbols", symbols, 1)
        if grid := as_grid(ofdm):
            unused = {"bits_per_symbol": bits_per_symbol, "carrier": carrier, "looped": looped}
            unused |= {
                "phase_noise": phase_noise,
                "bursts": bursts,
                "track": track,
                "packed": packed,
            }
            if named := [key for key, value in unused.items() if value is not None]:
                raise InputError(f"{named[0]} is for a single carrier; leave it out with ofdm")
            samples = _maybe(
                real_number, "samples_per_symbol", samples_per_symbol, grid.length, 2**23
            )
            self.aligned: Aligned
            self.aligned, received = aligned_ofdm(x, y, grid, split, samples, count)
        else:
            _refuse_words(y)
            sent, received, rows = in_time_order(x, y, _maybe(flag, "bursts", bursts))
            if symbols is not None and rows:
                raise InputError("symbols is for one long recording; of bursts, give fewer rows")
            received = received if received.dtype.kind in "fc" else received.astype(float)
            if not (is_finite := np.isfinite(received).reshape(len(received), -1).all(1)).all():
                raise InputError(
                    f"y is NaN or infinite at row {is_finite.argmin()}, counted from 0"
                )
            given = Given(
                split,
                _maybe(real_number, "samples_per_symbol", samples_per_symbol, 1, len(received)),
                _maybe(real_number, "carrier", carrier, -0.5, 0.5),
                _maybe(real_number, "phase_noise", phase_noise, 0, 1),
                _maybe(flag, "looped", looped),
                rows,
            )
            lag = None if delay == "auto" else whole_number("delay", delay, -(2**62))
            group = _maybe(whole_number, "bits_per_symbol", bits_per_symbol, 1, sent.size * 12)
            self._aligner, self._packing = _unpacked(
                sent,
                packed,
                lambda own: Aligner(label(own[:count], group), received, given, lag, group),
            )
            self.aligned = self._aligner.best(_maybe(flag, "track", track))
        self._received = received
        self.series = self._aligner.series if self._aligner else Series(Array.of(received))
        self._alignments: dict[Any, Aligned] = {}
        self.parts, self.reading = self.aligned.parts(), self.aligned.reading
        self.fingerprint = hashlib.sha256(np.ascontiguousarray(received).data).hexdigest()[:16]
        own = {"delay": self.reading["delay"], "split": split}
        self.origin = {"_target_": FROM_ARRAYS, **plain_values(own)}
        self._landmarks: list[str] | None = None
        _tell_of_patterns(self.aligned)

    def provenance(self) -> dict[str, Any]:
        """What a model notes of its samples. It is no part of the stable interface."""
        if self._landmarks is None:
            starts = self.aligned.samples("training", "design", span=SPAN)
            self._landmarks = landmarks(self._received, starts)
        seen = {"symbols_seen": self.aligned.spans["design"][1], "samples_seen": self._landmarks}
        return {"capture": self.fingerprint, **seen}

    def check_unseen_by(self, name: str, provenance: dict[str, Any]) -> None:
        """It is no part of the stable interface."""
        if provenance.get("capture") == self.fingerprint:
            seen = whole_number("symbols_seen", provenance.get("symbols_seen", 0))
            if (first := self.aligned.spans["test"][0]) < seen:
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

    def aligned_for(self, model: Any) -> Aligned:
        """As the model's own front end gives it. It is no part of the stable interface."""
        front, own = getattr(model, "front_end", None), self.aligned.front_end
        if isinstance(front, OFDMFrontEnd) != (self._aligner is None) and front is not None:
            raise InputError(
                f"the model was trained on {'a single carrier' if own and not self._aligner else 'OFDM'}, "
                "and this recording is not"
            )
        if self._aligner is None:  # it has followed its own gains
            return self.aligned
        if front not in self._alignments:
            if front is None:
                points = self.aligned.sent.alphabet, self._aligner.as_given.alphabet
                is_changed = own and (own.is_tracked or not np.array_equal(*points))
                found = self._aligner.plain() if is_changed else self.aligned
            else:
                is_own = own is not None and own.is_like(front)
                found = self.aligned if is_own else self._aligner.through(front, self.aligned)
            self._alignments = {front: found}
        return self._alignments[front]

    @classmethod
    def read(
        cls,
        path: PathLike,
        split: Sequence[float] = (0.6, 0.2, 0.2),
        *,
        x_path: PathLike | None = None,
        key: Any = None,
        x: Any = None,
        y: Any = None,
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
            raise InputError(f"capture {path}: {error}") from None
        files = {"path": path, "x_path": x_path, "dtype": dtype, "x_dtype": x_dtype}
        if isinstance(options.get("ofdm"), OFDM):
            options["ofdm"] = described(options["ofdm"])
        given = plain_values({**files, "key": key, "x": x, "y": y, **options})
        capture.origin = given | capture.origin | {"_target_": FROM_FILE}
        return capture

    def __str__(self) -> str:
        first = "highest" if self._packing == "big" else "lowest"
        packing = [f"x is packed in bytes, the {first} bit first"] * bool(self._packing)
        return "; ".join([*self.aligned.findings(), *packing])

    def __repr__(self) -> str:
        return f"Capture({self})"


def _tell_of_patterns(aligned: Aligned) -> None:
    regularity, rows = aligned.regularity, aligned.rows("training")
    if regularity.lag in (1, 2) and len(rows) and has_memory(aligned.y[rows], aligned.labels[rows]):
        raise InputError(
            f"x is {regularity.name}, and y depends on neighbouring symbols too, so the pattern "
            "cannot be told from the channel; record uniform, independent bits"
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
            "they hold, but error rates may be too low; record uniform bits",
            stacklevel=3,
        )


def _refuse_words(y: Any) -> None:
    """Rows of a few letters that end in padding, or are of unlike lengths, never line up with x."""
    is_listed = isinstance(y, list | tuple) or getattr(y, "dtype", None) == np.dtype(object)
    if is_listed and len(y) and hasattr(y[0], "__len__"):
        first = y[0] if isinstance(y[0], str) or not len(y[0]) else y[0][0]
        sizes = {len(row) if hasattr(row, "__len__") else 0 for row in y[:1000]}
        if isinstance(first, str) or len(sizes) > 1:
            raise InputError(_WORDS)
    if getattr(getattr(y, "dtype", None), "kind", "") in ("U", "S"):
        raise InputError(_WORDS)
    array = as_tensor("y", y)
    if array.ndim < 2 or array.is_complex() or array.shape[-1] < 16 or array.numel() < 128:
        return
    rows = array.flatten(0, -2)[:1000, : 2**14].cpu().double().nan_to_num(-1).numpy(force=True)
    filler = np.median(rows[:, -1])
    is_filler = rows == filler
    tails = is_filler[:, ::-1].cumprod(1).sum(1)
    if len(np.unique(rows)) > 6 or len(rows) < 8 or tails.min() == tails.max():
        return
    # The filler is a value of its own, or a letter that ends rows far more often than by chance.
    inside = is_filler[:, : rows.shape[1] // 4].mean()
    if is_filler.sum() == tails.sum() or (
        inside < 0.6 and np.median(tails) >= 4 and len(rows) >= 32
    ):
        raise InputError(_WORDS)


def _unpacked(
    sent: np.ndarray, packed: Any, aligner: Callable[[np.ndarray], Aligner]
) -> tuple[Aligner, str | None]:
    """Bytes with many values are packed bits, in whichever order matches y."""

    def unpacked(order: Any) -> tuple[Aligner, str]:
        return aligner(np.unpackbits(sent.astype(np.uint8), bitorder=order)), order

    if packed not in (None, False):
        if sent.ndim > 1 or sent.dtype.kind == "c" or (sent != sent.astype(np.uint8)).any():
            raise InputError("packed needs x as one series of bytes, from 0 to 255")
        return unpacked(one_of("packed", "big" if packed is True else packed, _BIT_ORDERS))
    if packed is None and sent.dtype == np.uint8 and sent.ndim == 1 and sent.max() > 63:  # noqa: SIM102
        if len(np.unique(sent[: 2**16])) > 16:
            best = max(map(unpacked, _BIT_ORDERS), key=lambda own: own[0].match())
            if best[0].sent.width < 8 or len(np.unique(sent)) < 256:  # or each is one symbol
                return best
    return aligner(sent), None


def _unnamed_pair(file: ArrayFile, key: Any) -> tuple[int, int] | None:
    """The columns of x and y, if there are two without names and only one can have been sent."""
    if file.table.names if file.table else key is None and len(file.variables) > 1:
        return None
    array = file.choose("key", None, key, is_series=True)
    if array.shape[1:] != (2,):
        return None
    rows = array.read(0, min(len(array), 2**14))
    few, many = sorted((len(np.unique(rows[:, own])), own) for own in range(2))
    return (few[1], many[1]) if 8 * few[0] < many[0] else None


def _maybe(check: Callable[..., Any], name: str, value: Any, *limits: float) -> Any:
    return None if value is None else check(name, value, *limits)


def in_time_order(x: Any, y: Any, bursts: bool | None) -> tuple[np.ndarray, np.ndarray, int]:
    """Both with time along the first axis, and the number of bursts that lie end to end in them."""
    sent, received = (as_tensor(name, own).numpy(force=True) for name, own in (("x", x), ("y", y)))
    for name, array in ("x", sent), ("y", received):
        if array.ndim not in (1, 2) or not array.size:
            raise InputError(f"{name} has shape {list(array.shape)}; expected [T] or [T, columns]")
    if bursts is not False and sent.ndim == received.ndim == 2:
        for own, heard in (sent, received), (sent.T, received.T):
            has_preamble = own.shape[1] > 16 and len(own) > 4 and (own[:, :8] == own[0, :8]).all()
            is_wide = min(own.shape) > WIDEST and not (own[:8] == own[:8, :1]).all()
            if len(own) == len(heard) and (bursts or has_preamble or is_wide):
                return own.ravel(), heard.ravel(), len(own)
    if bursts:
        raise InputError(
            f"bursts=true needs one row a burst, but x has shape {list(sent.shape)} and y has "
            f"{list(received.shape)}"
        )
    upright = (own.T if len(own) < own.shape[-1] else own for own in (sent, received))
    sent, received = (own[:, 0] if own.shape[1:] == (1,) else own for own in upright)
    return sent, received, 0
