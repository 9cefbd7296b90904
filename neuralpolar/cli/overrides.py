"""Keeping the paths on a command line as text, where Hydra would see numbers or its own syntax."""

import os
import re

from hydra.core.override_parser.types import Quote, QuotedString

PATH_KEYS = (
    *("out", "source", "target", "side", "samples", "checkpoint", "teacher", "resume", "recording"),
    *("code.path", "channel.path", "channel.x_path", "channel.strands", "channel.clusters", "law"),
)


# Their digits mean another number in each base, so the library must see them as they were typed.
_POLYNOMIAL_KEYS = "code.crc", "code.convolution"


def with_quoted_paths(command: str, words: list[str]) -> list[str]:
    """Quote each path. Lists, sweeps and interpolations stay, unless a file has just that name."""
    is_sweep = not {"-m", "--multirun"}.isdisjoint(words)

    def quoted(word: str) -> str:
        name, _, value = word.partition("=")
        constants = (
            "",
            "null",
            "???",
            *("true", "false") * ((key := name.lstrip("+")) == "resume"),
        )
        if key not in PATH_KEYS + _POLYNOMIAL_KEYS or value.lower() in constants:
            return word
        if os.path.lexists(value):
            return f"{name}=" + _text(re.sub(r"(\\*)\$\{", r"\1\1\\${", value))
        takes_list = key == "checkpoint" or (command, key) == ("merge", "source")
        if value[0] + value[-1] == "[]" and (takes_list or key == "law"):
            return f"{name}=[{_each(value[1:-1])}]" if takes_list else word
        return f"{name}={_each(value) if is_sweep else _once(value)}"

    return list(map(quoted, words))


def _each(values: str) -> str:
    """Quote the paths between commas."""
    paths = re.findall(r"""\s*('[^']*'|"[^"]*"|\[[^]]*\](?=,|$)|[^,]+)""", values)
    return ",".join(path if re.fullmatch(r"null|\[.*\]", path) else _once(path) for path in paths)


def _once(path: str) -> str:
    return path if re.fullmatch(r"""(['"]).*\1""", path) else _text(path)


def _text(path: str) -> str:
    return QuotedString(path, Quote.single).with_quotes()
