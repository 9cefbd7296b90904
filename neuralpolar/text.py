"""Text and numbers as editors, spreadsheets and instruments save them."""

import codecs
import re
from pathlib import Path
from typing import TextIO

_HEAD = 2**16
# The longer marks come first, as UTF-32's starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    for zeros, others, name in (head[1::2], head[::2], "le"), (head[::2], head[1::2], "be"):
        if zeros.count(0) > 0.9 * len(zeros) and not set(others) & set(range(9)):
            return f"utf-16-{name}"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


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
