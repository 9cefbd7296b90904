"""A recording as the user holds it: the bits labelled, the two sides lined up, and cut in parts."""

import hashlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from neuralpolar.channels.base import plain_values
from neuralpolar.channels.sources import Parts
from neuralpolar.checks import InputError, whole_number
from neuralpolar.files import PathLike
from neuralpolar.readers.array_file import open_arrays
from neuralpolar.recordings.alignment import find_delays
from neuralpolar.recordings.constellations import label
from neuralpolar.recordings.recording import Recording, flaws, spans
from neuralpolar.tensors import as_tensor

SENT, RECEIVED = ("x", "tx", "sent"), ("y", "rx", "received")
# The `_target_` of a capture that came from arrays, and of one that came from a file.
FROM_ARRAYS, FROM_FILE = "neuralpolar.Capture", "neuralpolar.Capture.read"


class Capture:
    """A recording of what was sent over a link and what was received. It stands in for a channel.

    It is cut into three consecutive parts. `train` learns on the first and validates on the second,
    `design_code` uses the second, and every reported rate and error count comes from the third.

    Args:
        x: What was sent: bits, +1 and -1, levels or complex points, as ``[T]`` or ``[T, columns]``.
        y: What was received, real or complex, as ``[samples]`` or ``[samples, columns]``.
        split: The shares of the training, design and test parts.
        delay: The samples by which y lags behind x. By default it is found.
        samples_per_symbol: By default the ratio of the lengths.
        bits_per_symbol: Groups a single column of bits; by default the ratio of the lengths.

    Attributes:
        reading: What was found: `symbols`, `bits_per_symbol`, `samples_per_symbol`, `delay`, and
            in `points` the real and imaginary part of the point for each label.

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
        samples_per_symbol: int | None = None,
        bits_per_symbol: int | None = None,
    ) -> None:
        sent, received = _series("x", x), _series("y", y)
        received = received if received.dtype.kind in "fc" else received.astype(float)
        if not (is_finite := np.isfinite(received).reshape(len(received), -1).all(1)).all():
            raise InputError(f"y is NaN or infinite at row {is_finite.argmin()}, counted from 0")
        labelled = label(sent)
        bits, samples = _by_symbol(
            labelled.bits, len(received), samples_per_symbol, bits_per_symbol
        )
        *rivals, lag = _delays(bits, received, samples, split) if delay == "auto" else [delay]
        lag = whole_number("delay", lag, 1 - len(bits) * samples, len(received) - 1)

        first = max(0, -(lag // samples))
        start = lag + first * samples
        count = min(len(bits) - first, (len(received) - start) // samples)
        if count < 1:
            raise InputError(f"delay={lag} leaves no whole symbol")
        lined_up = received[start : start + count * samples]
        inputs = torch.from_numpy(bits[first : first + count])
        outputs = as_tensor("y", lined_up.reshape(count, -1) if samples > 1 else lined_up)
        self.spans = spans(split, count)
        self.parts = Parts(
            *(Recording(name, inputs[a:b], outputs[a:b]) for name, (a, b) in self.spans.items())
        )
        self.fingerprint = hashlib.sha256(received.tobytes()).hexdigest()[:16]
        self.origin = {"_target_": FROM_ARRAYS, **plain_values({"delay": lag, "split": split})}
        points = labelled.points
        self.reading: dict[str, Any] = {
            "symbols": count,
            "bits_per_symbol": bits.shape[1],
            "samples_per_symbol": samples,
            "delay": lag,
            "equally_good_delays": rivals,
            "points": None if points is None else [[p.real, p.imag] for p in points.tolist()],
        }
        for flaw in flaws(inputs):
            warnings.warn(
                f"the recorded bits are {flaw}. A model can guess such bits without the channel, "
                "so rates will be overstated; record uniform, independent bits",
                stacklevel=2,
            )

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
        given = plain_values({**files, "key": key, "x": x, "y": y, **options})
        capture.origin = given | capture.origin | {"_target_": FROM_FILE}
        return capture

    def __str__(self) -> str:
        found = self.reading
        labels, delay = ", with Gray labels" if found["points"] else "", found["delay"]
        return (
            f"{found['symbols']} symbols of {found['bits_per_symbol']} bit(s){labels}, "
            f"{found['samples_per_symbol']} sample(s) each; "
            + (f"corrected a delay of {delay} sample(s)" if delay else "no delay")
            + "".join(f"; {other} fits as well" for other in found["equally_good_delays"])
        )

    def __repr__(self) -> str:
        return f"Capture({self})"


def _series(name: str, values: Any) -> np.ndarray:
    """Time runs along the longer axis, as in a file."""
    array = as_tensor(name, values).numpy(force=True)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{name} has shape {list(array.shape)}; expected [T] or [T, columns]")
    array = array.T if len(array) < array.shape[-1] else array
    return array[:, 0] if array.shape[1:] == (1,) else array


def _by_symbol(bits: np.ndarray, outputs: int, samples: Any, group: Any) -> tuple[np.ndarray, int]:
    """The bits with one row a symbol, and the samples in one. Unless given, the lengths tell."""
    if group is None:
        is_flat = bits.shape[1] == 1 and samples is None
        group = max(1, round(len(bits) / outputs)) if is_flat else bits.shape[1]
    group = whole_number("bits_per_symbol", group, 1, bits.size)
    bits = bits.ravel()[: bits.size // group * group].reshape(-1, group)
    if samples is None:
        samples = max(1, round(outputs / len(bits)))
    return bits, whole_number("samples_per_symbol", samples, 1, outputs)


def _delays(bits: np.ndarray, y: np.ndarray, samples: int, split: Sequence[float]) -> list[int]:
    """Those that fit, by the training part alone."""
    if found := find_delays(bits[: max(1, spans(split, len(bits))["training"][1])], y, samples):
        return found
    if len(y) != len(bits) * samples:
        raise InputError(
            f"x has {len(bits)} rows and y has {len(y)}, and y follows x at no delay; give "
            "both one row a symbol, or set delay, samples_per_symbol or bits_per_symbol"
        )
    warnings.warn(
        "y follows x at no delay, so it may carry no information on x; check the choice "
        "of variables and columns",
        stacklevel=3,
    )
    return [0]
