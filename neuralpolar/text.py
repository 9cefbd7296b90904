"""Text and numbers as editors, spreadsheets and instruments save them."""

import re
from pathlib import Path
from typing import TextIO

_HEAD = 2**16
# The longer marks come first, as UTF-32's starts with UTF-16's.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252"]
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_IMAGINARY = re.compile(r"[\d.](\s?[ijIJ](\)?))$")
_SPACED_SIGN = re.compile(r"\s*(?:\+\s*)?([+-])\s*")
_GROUPED = re.compile(r"-?\d{1,3}([,. '])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
_LOOK_ALIKES = str.maketrans("\u2212\uff0d\uff0e\xa0\u202f", "--.  ")
_TRUTHS = {"false": 0.0, "true": 1.0}


def open_text(file: Path) -> TextIO:
    """Open with any line ends. A byte that cannot be decoded becomes U+FFFD, which is no digit."""
    with file.open("rb") as stream:
        encoding = _encoding(stream.read(_HEAD))
    return file.open(encoding=encoding, errors="replace")


def as_text(content: bytes) -> str:
    return content.decode(_encoding(content[:_HEAD]), "replace")


def is_text(file: Path) -> bool:
    with open_text(file) as stream:
        head = stream.read(_HEAD)
    return len(_CONTROL.findall(head)) <= len(head) // 50


def _encoding(head: bytes) -> str:
    """The likeliest of `_ENCODINGS`. Letters that are valid as UTF-8 are hardly so by chance."""
    from charset_normalizer import from_bytes  # it loads slowly

    whole = head.rstrip(bytes(range(128, 256))) if len(head) == _HEAD else head  # not half a letter
    matches = from_bytes(whole, cp_isolation=_ENCODINGS, threshold=1, preemptive_behaviour=False)
    names = [match.encoding for match in matches]
    has_letters = "utf_8" in names and not whole.isascii()
    return "utf-8-sig" if has_letters or names[:1] in ([], ["utf_8"]) else names[0]


def parse_number(cell: str, decimal_comma: bool = False) -> complex | None:
    """A real number, or a complex one such as 1+2j or (1 + 2i). None for anything else, and NaN."""
    text = cell if cell.isascii() else cell.translate(_LOOK_ALIKES)
    if grouped := _GROUPED.fullmatch(text):  # with both marks there is no doubt which is which
        return float(text.replace(grouped[1], "").replace(",", "."))
    if "_" in text or (decimal_comma and "." in text):
        return None
    text = text.replace(",", ".") if decimal_comma else text
    value: complex
    try:
        if imaginary := _IMAGINARY.search(text[-4:]):
            text = text[: -len(imaginary[1])] + "j" + imaginary[2]
            value = complex(_SPACED_SIGN.sub(r"\1", text) if " " in text or "+-" in text else text)
        else:
            value = float(text)
    except ValueError:
        return _TRUTHS.get(text.lower())
    return value if value == value else None
