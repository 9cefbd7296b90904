"""Codes as other tools keep them: index lists, masks, scores, and orders such as AFF3CT's."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuralpolar.checks import Config, InputError, block_length, one_of, whole_number
from neuralpolar.codes.crc import CRC, as_crc
from neuralpolar.codes.partial_order import likely_mistake
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.transform import INDEX_ORDERS, reindexed
from neuralpolar.files import PathLike, existing_file, read_text
from neuralpolar.formats.code_file import save_reliability_order
from neuralpolar.readers import precoding_file
from neuralpolar.readers.array_file import open_arrays
from neuralpolar.readers.array_writer import array_writer
from neuralpolar.readers.arrays import Selector
from neuralpolar.text import is_text, parse_number

ORDERINGS = ("best_first", "worst_first")
_SCORES = ("high_is_best", "low_is_best")
FORMATS = ("info_indices", "frozen_indices", "info_mask", "frozen_mask", *ORDERINGS, *_SCORES)
_BRACKETS = re.compile(r"^\s*[\w.]+\s*=\s*(?=[\[{(])|[\[\]{}()]|\.\.\.\s*$")


@dataclass(frozen=True)
class Indices:
    """A file's indices, counted from 0: a ranking, best first, or the information set."""

    n: int
    values: list[int]
    is_ranking: bool

    def info_set(self, k: int | None, crc: CRC | None) -> list[int]:
        check_bits = crc.length if crc else 0
        if not self.is_ranking:
            if k not in (None, len(self.values) - check_bits):
                raise InputError(f"k={k}, but the file leaves {len(self.values) - check_bits} bits")
            return self.values
        if k is None:
            raise InputError("k is needed to take a code from a reliability order")
        return self.values[: whole_number("k", k, 0, self.n - check_bits) + check_bits]


def import_code(
    path: PathLike,
    format: str | None = None,
    *,
    n: int | None = None,
    k: int | None = None,
    index_base: int | None = None,
    column: Selector = None,
    order: str = "natural",
    crc: CRC | str | int | None = None,
    frozen_seed: int | None = None,
    systematic: bool = False,
    index_order: str | None = None,
    convolution: int | str | None = None,
    message_order: str = "natural",
) -> PolarCode:
    """Read another tool's code from text, .npy, .npz or .mat.

    It refuses the file if the polar partial order shows that the file means something else.

    Args:
        path: The file.
        format: What it holds: "info_indices", "frozen_indices", "info_mask" (1 marks information),
            "frozen_mask", "best_first" or "worst_first"; or a score for each bit, "high_is_best"
            or "low_is_best". An AFF3CT .pc file needs none. For dynamic frozen bits: "precoding",
            a matrix with u = message times it, or "constraints", with a line of indices for each
            frozen bit.
        n: The length, for a list of indices. Below an order's own, it keeps the lower indices.
        k: The message bits, for an order.
        index_base: For a list of indices: 0, or 1 as in MATLAB.
        column: The column or variable, if there are several.
        order: As for `PolarCode`, like `crc`, `frozen_seed`, `systematic` and `convolution`.
        index_order: "bit_reversed" or "reversed", if the file numbers the bits of u thus.
            "natural" states that it does not.
        message_order: The same value again, if that tool puts its message in the free bits in
            the order of its own numbers.

    Examples:
        >>> _ = Path("frozen.txt").write_text("1 2 3 5")
        >>> npl.import_code("frozen.txt", "frozen_indices", n=8, index_base=1).info_set
        (3, 5, 6, 7)
    """
    form: Config = {"systematic": systematic, "convolution": convolution}
    form["message_order"], file = message_order, existing_file(path, "code")
    if format in precoding_file.FORMATS:
        lacks_sizes = format == "constraints" and None in (n, index_base)
        if index_order not in (None, "natural") or lacks_sizes:
            raise InputError(
                f"format={format} takes the natural index_order; a list needs n and index_base"
            )
        if format == "precoding":
            length, free, form["constraints"] = precoding_file.read_precoding(file, column, n)
        else:
            sizes = block_length("n", n), whole_number("index_base", index_base, 0, 1)
            length, free, form["constraints"] = precoding_file.read_constraints(file, *sizes)
        indices = Indices(length, free, False)
    else:
        indices = read_indices(file, format, n, index_base, column, index_order)
    info_set = indices.info_set(k, crc := as_crc(crc))
    return PolarCode(indices.n, info_set, order, crc, frozen_seed, **form)


def read_indices(
    path: PathLike,
    format: str | None,
    n: int | None,
    index_base: int | None,
    column: Selector,
    index_order: str | None = None,
) -> Indices:
    file = existing_file(path, "code")
    is_aff3ct = file.suffix.lower() == ".pc"
    format = _checked_format(format, is_aff3ct, f"say what {file} holds")
    n = None if n is None else block_length("n", n)
    base = None if index_base is None else whole_number("index_base", index_base, 0, 1)
    if base is None and format.endswith("indices"):
        raise InputError(
            f"index_base is needed: does {file} count from 0, or from 1 as MATLAB does?"
        )
    if n is None and format.endswith("indices"):
        raise InputError(f"n is needed: the indices in {file} do not tell the block length")
    values: list[Any] = _aff3ct_order(file) if is_aff3ct else _numbers(file, column, format)
    index_order = index_order and one_of("index_order", index_order, INDEX_ORDERS)
    try:
        values = _without_heading(values, format, base)
        if format in _SCORES:
            indices = _interpreted(_ranked(values, format), "best_first", n, 0)
        else:
            indices = _interpreted(values, format, n, base)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    values = reindexed(indices.n, index_order or "natural")[indices.values].tolist()
    if advice := _advice(Indices(indices.n, values, indices.is_ranking), format, base, index_order):
        raise InputError(f"{file} breaks the polar partial order. {advice}")
    if indices.is_ranking:
        n = n or indices.n
        return Indices(n, [index for index in values if index < n], True)
    return Indices(indices.n, sorted(values), False)


def _ranked(scores: Sequence[float], format: str) -> list[int]:
    """Rank by score. A tie goes to the heavier row, and then to the later bit."""
    sign = 1 if format == "high_is_best" else -1
    return sorted(range(len(scores)), key=lambda i: (sign * scores[i], i.bit_count(), i))[::-1]


def _advice(indices: Indices, format: str, base: int | None, index_order: str | None) -> str | None:
    sizes = [indices.n * i // 8 for i in range(1, 8)] if indices.is_ranking else [indices.n]
    masks = [np.bincount(indices.values[:size], minlength=indices.n) > 0 for size in sizes]
    is_natural = index_order in (None, "natural")
    shifts = (0, 1 if base else -1)[: 1 + (format.endswith("indices") and is_natural)]
    if not (mistake := likely_mistake(masks, shifts, index_order != "natural")):
        return None
    is_swapped, is_reversed, shift = mistake
    opposite = FORMATS[FORMATS.index(format) ^ 1]
    keys = [f"format={opposite}"] * is_swapped + [f"index_base={int(not base)}"] * bool(shift)
    keys += [f"index_order={INDEX_ORDERS[index_order != 'bit_reversed']}"] * is_reversed
    advice = f"It fits with {' and '.join(keys)}"
    if is_reversed and is_natural:
        return (
            f"{advice}. To get that tool's codewords and its messages, also set order=bit_reversed "
            "and message_order=bit_reversed. If it is a design for bursts of errors, which looks "
            "the same, set index_order=natural"
        )
    if is_swapped and not is_reversed:
        mirrored = INDEX_ORDERS[2 * is_natural]
        both = f"index_order={mirrored} and message_order={mirrored}"
        return f"{advice}, or with {both} if it counts from the other end"
    return advice


def _without_heading(values: list[int], format: str, base: int | None) -> list[int]:
    """Drop the 0 that pandas puts above a column without a name."""
    if values[:1] != [0] or (count := len(values) - 1) < 2:
        return values
    if not format.endswith("indices"):
        return values[1:] if count & (count - 1) == 0 else values
    # Index 0 is the worst of all, so it is no information bit unless index 1 is one too.
    is_heading = format == "info_indices" and base == 0 and 1 not in values
    return values[1:] if is_heading or 0 in values[1:] else values


def write_indices(path: Path, indices: Indices, format: str | None, index_base: int | None) -> None:
    is_aff3ct = path.suffix.lower() == ".pc"
    format = _checked_format(format, is_aff3ct, f"say what to write in {path}")
    if format in _SCORES:
        raise InputError(f"format={format} is only read; write best_first or worst_first")
    if format in ORDERINGS and not indices.is_ranking:
        raise InputError("a code has no reliability order; take the reliability.pc of its design")
    if is_aff3ct:
        save_reliability_order(indices.values, path)
        return
    if format in ORDERINGS:
        values = np.array(indices.values[:: 1 if format == "best_first" else -1])
    else:
        chosen = np.isin(np.arange(indices.n), indices.values, invert=format.startswith("frozen"))
        values = chosen.astype(int) if format.endswith("mask") else np.flatnonzero(chosen)
    if not format.endswith("mask"):
        if index_base is None:
            raise InputError("index_base is needed: count from 0, or from 1 as MATLAB does?")
        values = values + whole_number("index_base", index_base, 0, 1)
    with array_writer(path, format) as write:
        write(values)


def _checked_format(format: str | None, is_aff3ct: bool, request: str) -> str:
    if is_aff3ct:
        return one_of("format", format or "best_first", ["best_first"])
    if format is None:
        raise InputError(f"format is needed to {request}; use one of {', '.join(FORMATS)}")
    return one_of("format", format, FORMATS)


def _interpreted(values: list[int], format: str, n: int | None, base: int | None) -> Indices:
    if format.endswith("mask"):
        if stray := set(values) - {0, 1}:
            raise InputError(f"it holds {min(stray)}, but a mask holds only 0 and 1")
        if n not in (None, block_length("its length", len(values))):
            raise InputError(f"the mask has {len(values)} entries, not n={n}")
        wanted = int(format == "info_mask")
        return Indices(len(values), [i for i, value in enumerate(values) if value == wanted], False)

    length = block_length("its length", len(values)) if format in ORDERINGS else n
    assert length is not None
    base = int(0 not in values) if base is None else base  # a whole order tells its own
    _check_distinct(values, base, length)
    indices = [value - base for value in values]
    if format in ORDERINGS:
        if n and n > length:
            raise InputError(f"it orders {length} bits, fewer than n={n}")
        return Indices(length, indices if format == "best_first" else indices[::-1], True)
    free = indices if format == "info_indices" else set(range(length)) - set(indices)
    return Indices(length, sorted(free), False)


def _check_distinct(values: Sequence[int], base: int, length: int) -> None:
    seen = set()
    for value in values:
        if not base <= value < base + length:
            raise InputError(
                f"it holds {value}, but with index_base={base} the indices of {length} bits run "
                f"from {base} to {base + length - 1}"
            )
        if value in seen:
            raise InputError(f"it holds {value} twice; is it a mask, or several columns?")
        seen.add(value)


def _aff3ct_order(file: Path) -> list[int]:
    """The length, the channel's name, its noise, and the indices."""
    words = read_text(file, "code").split()
    if len(words) < 4 or not all(word.isdecimal() for word in (words[0], *words[3:])):
        raise InputError(f"{file} is not an AFF3CT order: a length, a channel, its noise, indices")
    if words[0] != str(len(words) - 3):
        raise InputError(
            f"{file} is truncated: it claims {words[0]} indices but has {len(words) - 3}"
        )
    return [int(word[:12]) for word in words[3:]]


def _numbers(file: Path, column: Selector, format: str) -> list[Any]:
    if column is None and is_text(file) and (listed := _listed(file, format)):
        return listed
    with open_arrays(file, "code") as arrays:
        array = arrays.choose("column", column, is_series=True)
        if len(array.shape) > 1:
            raise InputError(f"{file}: {arrays.contents()}; choose one with column=")
        values = array.whole()
    if format in _SCORES:
        if np.iscomplexobj(values) or np.isnan(values).any():
            raise InputError(f"{file} holds NaN or complex numbers, which are no scores")
        return values.astype(float).tolist()
    if np.iscomplexobj(values) or not (np.isfinite(values) & (values == values.round())).all():
        raise InputError(f"{file} holds numbers that are not whole, so they are no indices")
    return [int(value) for value in values.tolist()]


def _listed(file: Path, format: str) -> list[Any] | None:
    """Numbers that run on from line to line, as in source code. None if it is a table."""
    lines: list[list[Any]] = []
    is_scores, starts_low = format in _SCORES, format != "info_indices"
    for line in read_text(file, "code").splitlines():
        text = _BRACKETS.sub(" ", re.sub(r"(#|%|//).*", "", line)).rstrip(" \t,;").lstrip()
        cells = re.split(r"\s*[,;\t]\s*|\s+", text) if text else []
        numbers = [parse_number(cell) for cell in cells]
        reals: list[Any] = [x for x in numbers if isinstance(x, float) and x == x]
        if len(reals) < len(numbers) or not (is_scores or all(map(float.is_integer, reals))):
            return None
        lines += [reals if is_scores else list(map(int, reals))] * bool(reals)
    if is_scores and not re.search(r"[\[{(]", read_text(file, "code")):
        return None  # bare rows may be columns, or have decimal commas
    if len(lines) == 2 and len(lines[1]) > 2 and lines[0] == list(range(len(lines[1]))):
        # pandas' heading above a row, unless this is a list that starts with the worst bits.
        is_heading = min(lines[1]) < len(lines[1]) or not starts_low
        return lines[1] if is_heading else lines[0] + lines[1]
    return [number for line in lines for number in line]
