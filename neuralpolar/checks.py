"""Checks of arguments at the public edge. Each message names the value, the rule and the fix."""

import math
from collections.abc import Callable, Collection
from importlib import import_module
from numbers import Integral, Real
from typing import Any, TypeVar, cast

MAX_LENGTH = 2**20
_Value = TypeVar("_Value")
# Plain values by name, as a config group or a file's header holds them.
Config = dict[str, Any]


class InputError(ValueError):
    """An argument, setting or file that cannot be used. The message names the cause."""


def first_line(error: BaseException) -> str:
    """The first line of another library's error, for a one-line message of ours."""
    return next(iter(str(error).strip().splitlines()), type(error).__name__)


def check_installed(what: str, extra: str, *modules: str) -> None:
    for name in modules:
        try:
            import_module(name)
        except ImportError:
            remedy = f"pip install 'neuralpolar[{extra}]'"
            raise InputError(f"{what} needs the package {name}; run {remedy}") from None


def whole_number(name: str, value: object, low: int = 0, high: float = math.inf) -> int:
    """Return `value` as an int in [low, high]. Floats such as 1e6 pass."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if type(value) is bool or not is_whole:
        raise InputError(f"{name}={value!r} is not a whole number")
    if not low <= (number := int(cast(int, value))) <= high:
        allowed = f"{low} or more" if high == math.inf else f"{low} to {high}"
        raise InputError(f"{name}={value} is out of range; use {allowed}")
    return number


def real_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name}={value!r} is not a finite number")
    if not low <= float(value) <= high:
        allowed = f"{low:g} or more" if high == math.inf else f"{low:g} to {high:g}"
        raise InputError(f"{name}={value} is out of range; use {allowed}")
    return float(value)


def positive_number(name: str, value: object, high: float = math.inf) -> float:
    if real_number(name, value) <= 0:
        raise InputError(f"{name}={value} must be above 0")
    return real_number(name, value, 0, high)


def probability(name: str, value: object) -> float:
    return real_number(name, value, 0, 1)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name}={value!r} is neither true nor false")
    return value


def instance_of(name: str, value: object, kind: type[_Value], remedy: str = "") -> _Value:
    if not isinstance(value, kind):
        remedy = remedy or f"expected a {kind.__name__}"
        raise InputError(f"{name} is a {type(value).__name__}; {remedy}")
    return value


def one_of(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name}={value!r} is unknown; use one of {', '.join(options)}")
    return value


def block_length(name: str, value: object) -> int:
    n = whole_number(name, value, 1, MAX_LENGTH)
    if n & (n - 1):
        below = 1 << (n.bit_length() - 1)
        raise InputError(f"{name}={n} is not a power of two; use {below} or {2 * below}")
    return n


def prime(name: str, value: object) -> int:
    """Return the size of a prime field, whose symbols fit in a signed byte after an addition."""
    q = whole_number(name, value, 2, 61)
    if any(q % factor == 0 for factor in range(2, q)):
        raise InputError(f"{name}={q} is not a prime")
    return q


def as_list(name: str, value: Any) -> list[Any]:
    """Return a setting that takes one value or several as a list."""
    is_many = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1
    if is_many and not len(value):
        raise InputError(f"{name}=[] is empty")
    return list(value) if is_many else [value]


def optional(
    check: Callable[..., _Value], name: str, value: object, *limits: float
) -> _Value | None:
    """Apply one of the checks above, unless the value is None."""
    return None if value is None else check(name, value, *limits)


def target_of(config: object) -> str | None:
    """The `_target_` of a config group, or None if this is no group or has none."""
    match config:
        case {"_target_": str(target)}:
            return target
    return None
