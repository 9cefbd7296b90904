"""What a design is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from neuralpolar.checks import (
    MAX_LENGTH,
    InputError,
    as_list,
    flag,
    one_of,
    positive_number,
    probability,
    whole_number,
)
from neuralpolar.codes.crc import CRC, as_crc
from neuralpolar.codes.matching import MATCHINGS
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.transform import ORDERS
from neuralpolar.codes.wrapping import Wrapping, check_wrapping, sent_length
from neuralpolar.decoding.decoder import MAX_LIST_SIZE
from neuralpolar.decoding.equalising import bitwise
from neuralpolar.decoding.shaped_code import SHAPINGS
from neuralpolar.design import constructions
from neuralpolar.models.base import Model, check_model
from neuralpolar.models.matched import check_matchable

METHODS = ("monte_carlo", "reed_muller", *constructions.COMPUTED)


@dataclass(frozen=True)
class Request:
    """The arguments of `design_code` that describe the code, checked by `checked`."""

    n: int
    k: int | None
    target_fer: float | None
    crc: CRC | None
    order: str
    frames: int | None
    list_size: int
    shaping: str
    method: str
    systematic: bool
    wrapping: Wrapping | None
    matching: str | None
    convolution: int | None
    interleaver: bool | str = field(default="auto", repr=False)

    @property
    def length(self) -> int:
        return sent_length(self.wrapping, self.n)

    @property
    def rate(self) -> float | None:
        return None if self.k is None else self.k / self.length

    @classmethod
    def checked(
        cls,
        n: Any,
        k: Any,
        target_fer: Any = None,
        crc: Any = None,
        order: Any = "bit_reversed",
        frames: Any = None,
        list_size: Any = 1,
        shaping: Any = "most_likely",
        method: Any = "monte_carlo",
        systematic: Any = False,
        wrapping: Any = None,
        matching: Any = None,
        convolution: Any = None,
        interleaver: Any = "auto",
    ) -> "Request":
        n, crc = _length(n), as_crc(crc)
        if (k is None) == (target_fer is None):
            raise InputError("give exactly one of k and target_fer")
        check_bits = crc.length if crc else 0
        if whole_number("k", k or 0) + check_bits > n:
            extra = f" plus {check_bits} CRC bits" if crc else ""
            raise InputError(f"k={k or 0}{extra} is more than the block length {n} can carry")
        form = {"systematic": systematic, "wrapping": wrapping, "convolution": convolution}
        empty = PolarCode(n, [], order, **form, matching=matching or MATCHINGS[0])
        return cls(
            n,
            None if k is None else whole_number("k", k),
            None if target_fer is None else positive_number("target_fer", target_fer, 1),
            crc,
            one_of("order", order, ORDERS),
            None if frames is None else whole_number("frames", frames, 1),
            whole_number("list_size", list_size, 1, MAX_LIST_SIZE),
            one_of("shaping", shaping, SHAPINGS),
            one_of("method", method, METHODS),
            flag("systematic", systematic),
            empty.wrapping,
            matching if empty.matching else None,
            empty.convolution,
            interleaver if interleaver == "auto" else flag("interleaver", interleaver),
        )

    def empty(self) -> PolarCode:
        """A code of this form, without a message."""
        form: dict[str, Any] = {
            "wrapping": self.wrapping,
            "matching": self.matching or MATCHINGS[0],
        }
        return PolarCode(self.n, [], self.order, **form, convolution=self.convolution)

    def check_suits(self, model: Model) -> None:
        if self.interleaver is True and (self.wrapping or self.method != "monte_carlo"):
            raise InputError("interleaver=true needs method=monte_carlo, and no wrapping")
        check_model(
            bitwise(model) if self.interleaver is True else model, self.order, self.wrapping
        )
        if model.process and self.interleaver is True:
            raise InputError("a shaped code cannot be interleaved; use input=uniform")
        check_matchable(model, self.n)
        if model.process and self.convolution:
            raise InputError("a shaped code cannot have a convolution; use input=uniform")
        if model.process and self.order == "natural":
            raise InputError("a shaped code has order='bit_reversed', not 'natural'")
        if model.process and (self.systematic or self.method != "monte_carlo"):
            raise InputError("a shaped code is not systematic, and needs method=monte_carlo")
        if self.list_size > 1 and self.method != "monte_carlo":
            raise InputError(f"method={self.method} takes no account of a list; use monte_carlo")
        if self.target_fer is not None and (model.process or self.list_size > 1):
            raise InputError(
                "a target FER can be predicted only for uniform input and no list; give k or a rate"
            )


def requests(
    n: Any, k: Any, rate: Any = None, wrapping: Any = None, **options: Any
) -> list[Request]:
    """One for each of the lengths and sizes, and each of the wrappings or of ``wrapping(n)``."""
    if stray := set(options) - set(Request.__annotations__):
        raise InputError(f"{min(stray)} is not an argument of this function or of design_code")
    if rate is not None and k is not None:
        raise InputError("give only one of k and rate")
    lengths = list(map(_length, as_list("n", n)))
    ks = [own if own is None else whole_number("k", own) for own in as_list("k", k)]
    count = max(len(lengths), len(ks))
    if {len(lengths), len(ks)} - {1, count}:
        raise InputError(f"k={ks} needs one value for each of the lengths {lengths}")
    found = []
    for length, size in zip(
        lengths * (count // len(lengths)), ks * (count // len(ks)), strict=True
    ):
        choices = wrapping(length) if callable(wrapping) else as_list("wrapping", wrapping)
        sizes = _message_sizes(length, size, rate, choices).items()
        found += [Request.checked(length, own, **options, wrapping=choice) for choice, own in sizes]
    return found


def _length(n: Any) -> int:
    return whole_number("n", n, 1, MAX_LENGTH)


def _message_sizes(n: Any, k: Any, rate: Any, wrappings: Sequence[Any]) -> dict[Any, Any]:
    """k for each wrapping; or what `rate` gives, leaving out any that sends too much for it."""
    if rate is None:
        return dict.fromkeys(wrappings, k)
    n, rate = _length(n), probability("rate", rate)
    sizes = {own: round(rate * sent_length(check_wrapping(own, n), n)) for own in wrappings}
    if min(sizes.values()) > n:
        raise InputError(
            f"rate={rate:g} counts every sent bit, so it needs k={min(sizes.values())}, more than "
            f"the block length {n} can carry"
        )
    return {own: size for own, size in sizes.items() if size <= n}
