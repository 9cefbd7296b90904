"""How the user's arrays hold a recording: in rows or in columns, as bursts, or packed in bytes."""

from dataclasses import replace
from typing import Any

import numpy as np

from neuralpolar.checks import InputError, one_of, optional, real_number, whole_number
from neuralpolar.links.constellations import checked_floats
from neuralpolar.links.modulation_format import label_series
from neuralpolar.links.synchronisation.acquisition import Template, search
from neuralpolar.links.synchronisation.aligner import Aligner
from neuralpolar.links.synchronisation.delays import find_delays
from neuralpolar.links.synchronisation.fitting import Hints
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.readers.array_file import WIDEST
from neuralpolar.tensors import TensorLike, as_tensor

_BIT_ORDERS = "big", "little"
_MOST_STREAMS, _FEWEST_SYMBOLS = 12, 64
# How the hints change if two symbols count as one.
_FOR_A_PAIR = {"samples_per_symbol": 2, "carrier": 2, "phase_noise": 2**0.5}
_WORDS = "for strands and their reads, use npl.Reads or channel=reads"


def aligner_for(
    x: TensorLike, y: TensorLike, hints: Hints, bursts: bool | None, packed: str | bool | None
) -> Aligner:
    """Arrange the user's arrays, as the arguments of `Capture` say or as their shapes show."""
    sent, received, rows = in_time_order(x, y, bursts)
    if hints.symbols and rows:
        raise InputError("symbols is for one long recording; of bursts, give fewer rows")
    are_bytes = packed is not False and _are_like_bytes(sent, received)
    received = checked_floats("y", received)
    optional(real_number, "samples_per_symbol", hints.samples_per_symbol, 1, len(received))
    group = optional(whole_number, "bits_per_symbol", hints.bits_per_symbol, 1, sent.size * 12)
    hints = replace(hints, bursts=rows, bits_per_symbol=group)

    def aligner(order: Any) -> Aligner:
        """With an order, x is bytes, and y may be too."""
        x = np.unpackbits(sent.astype("B"), bitorder=order) if order else sent
        y = 1.0 * np.unpackbits(received.astype("B"), bitorder=order) if are_bytes else received
        x, step = x[: hints.symbols], 1
        if hints.samples_per_symbol != 1:
            x, step = _one_row_a_symbol(x, len(sent) == len(y))
        labelling = replace(label_series(x, group), packing=order, oversampling=step)
        factors = _FOR_A_PAIR.items() if labelling.alternates else ()
        scaled = {key: factor * value for key, factor in factors if (value := vars(hints)[key])}
        return Aligner(labelling, y, replace(hints, **scaled))

    if are_bytes:
        return aligner("little" if packed == "little" else "big")
    is_whole = sent.ndim == 1 and sent.dtype.kind != "c" and (sent.clip(0, 255) // 1 == sent).all()
    if packed not in (None, False):
        if not is_whole:
            raise InputError("packed needs x as one series of bytes, from 0 to 255")
        return aligner(one_of("packed", "big" if packed is True else packed, _BIT_ORDERS))
    is_uint8, kinds = sent.dtype == np.uint8, len(np.unique(sent[: 2**16]))
    if packed is None and is_whole and kinds > 16 and sent.max() > (63 if is_uint8 else 127):
        best = max(map(aligner, _BIT_ORDERS), key=Aligner.match)
        if (best.location or is_uint8) and (best.labelling.width < 8 or (is_uint8 and kinds < 256)):
            return best  # or else each byte is one symbol
    return aligner(None)


def _one_row_a_symbol(x: np.ndarray, is_paired: bool) -> tuple[np.ndarray, int]:
    """x without repeats of each symbol or zeros between them, and the rows that each had.

    If each row is paired with one of y, repeats stay: they may be stripes of memory cells.
    """
    factor = 1
    for is_held in [False] if is_paired else [True, False]:
        rows = x.reshape(len(x), -1)
        starts = 1 + np.flatnonzero((rows[1:] != (rows[:-1] if is_held else 0)).any(1))
        gaps = np.diff(starts)
        if len(gaps) >= _FEWEST_SYMBOLS and (step := int(np.gcd.reduce(gaps))) > 1:
            x, factor = x[starts[0] % step :: step], factor * step
    return x, factor


def _are_like_bytes(sent: np.ndarray, received: np.ndarray) -> bool:
    """Whether y is packed as x is. Its lowest bits then follow x as well as its highest ones do."""
    sides = sent[: (count := min(len(sent), len(received), 2**13))], received[:count]
    are_whole = all(side.ndim == 1 and side.dtype.kind in "iu" for side in sides)
    if not (are_whole and all(0 <= side.min() < 128 <= side.max() < 256 for side in sides)):
        return False
    x, y = (np.unpackbits(side.astype(np.uint8)) for side in sides)
    lag = [0, *find_delays(x[:, None], y, 1)][-1]
    agreements = np.abs((x ^ np.roll(y, -lag)).reshape(-1, 8).mean(0) - 0.5)
    return bool(agreements.min() > max(agreements.max() / 2, 3 / count**0.5))


def refuse_words(y: TensorLike) -> None:
    """Refuse rows of letters that are padded or of unlike lengths, which never line up with x."""
    try:
        array = as_tensor("y", y)
    except InputError as error:
        raise InputError(f"{error}; {_WORDS}") from None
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
    ends_rows = inside < 0.6 and np.median(tails) >= 4 and len(rows) >= 32
    if is_filler.sum() == tails.sum() or ends_rows:
        raise InputError(f"y holds words of unlike lengths, which do not line up with x; {_WORDS}")


def in_time_order(
    x: TensorLike, y: TensorLike, bursts: bool | None
) -> tuple[np.ndarray, np.ndarray, int]:
    """x and y with time along the first axis, and the number of bursts that lie end to end."""
    sent, received = as_tensor("x", x).numpy(force=True), as_tensor("y", y).numpy(force=True)
    for name, array in ("x", sent), ("y", received):
        if array.ndim not in (1, 2) or not array.size:
            raise InputError(f"{name} has shape {list(array.shape)}; expected [T] or [T, columns]")
    if bursts is not False and sent.ndim == received.ndim == 2:
        for rows, heard in (sent, received), (sent.T, received.T):
            starts_alike = (rows[:, :8] == rows[0, :8]).all()
            has_preamble = rows.shape[1] > 16 and len(rows) > 4 and starts_alike
            is_wide = min(rows.shape) > WIDEST and not (rows[:8] == rows[:8, :1]).all()
            if len(rows) == len(heard) and (bursts or has_preamble or is_wide):
                return rows.ravel(), heard.ravel(), len(rows)
        if len(sent) == len(received) and _are_recordings(sent, received):
            return sent.ravel(), received.ravel(), len(sent)
    if bursts:
        raise InputError(
            f"bursts=true needs one row a burst, but x has shape {list(sent.shape)} and y has "
            f"{list(received.shape)}"
        )
    upright = (side.T if len(side) < side.shape[-1] else side for side in (sent, received))
    sent, received = (side[:, 0] if side.shape[1:] == (1,) else side for side in upright)
    return sent, received, 0


def _are_recordings(sent: np.ndarray, received: np.ndarray) -> bool:
    """Whether a few long rows are each a recording of their own, and no streams of one.

    Streams leak into each other. Two that do not, such as I and Q, still share their delay.
    """
    if _MOST_STREAMS < len(sent) <= min(sent.shape[1], received.shape[1]) / 4:
        return True
    if not 1 < len(sent) <= _MOST_STREAMS or min(sent.shape[1], received.shape[1]) < 1024:
        return False
    known = [row - row.mean() for row in sent[:, : sent.shape[1] // 2, None].astype(complex)]
    first, second = (Series.of(row.astype(np.result_type(row, "f"))) for row in received[:2])
    if not (hit := search(first, known[0], None, False)):
        return False
    start, period = hit.lock.time, hit.lock.period
    if any(Template(row).find(first, start, period) for row in known[1:]):
        return False
    if len(sent) > 2 or not (other := search(second, known[1], period, False)):
        return len(sent) > 2
    return abs(other.lock.move(hit.lock.k).time - start) > 4 * period
