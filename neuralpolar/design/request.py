"""What a design is asked for."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from neuralpolar import checks
from neuralpolar.checks import InputError
from neuralpolar.codes.crc import CRC, as_crc
from neuralpolar.codes.dependence import checked_convolution
from neuralpolar.codes.matching import MATCHINGS
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.wrapping import Wrapping, check_wrapping, sent_length
from neuralpolar.decoding.decoder import MAX_LIST_SIZE
from neuralpolar.decoding.equalising import bitwise
from neuralpolar.decoding.shaped_code import SHAPINGS
from neuralpolar.design import constructions
from neuralpolar.design.bit_channels import default_frames
from neuralpolar.design.targets import Target
from neuralpolar.models.base import Model, check_model
from neuralpolar.models.matched import check_matchable

# A longer list makes too few errors to design by, and takes this one's code.
LONGEST_LIST = 32
METHODS = ("monte_carlo", "reed_muller", *constructions.COMPUTED)
Sizes = int | Sequence[int]
# One wrapping, several to choose from, or a function that gives those for a block length.
Wrappings = Wrapping | Sequence[Wrapping] | Callable[[int], Sequence[Wrapping | None]] | None


@dataclass(frozen=True)
class Request:
    """The arguments of `design_code` that describe the code, once they have been checked."""

    n: int
    k: int | None
    target_fer: float | None = None
    crc: CRC | None = None
    order: str = "bit_reversed"
    frames: int | None = None
    list_size: int = 1
    shaping: str = "most_likely"
    method: str = "monte_carlo"
    systematic: bool = False
    wrapping: Wrapping | None = None
    matching: str | None = None
    convolution: str | None = None
    interleaver: bool | str = field(default="auto", repr=False)
    has_list_size: bool = field(default=True, repr=False)
    mean_power: float | str | None = field(default=None, repr=False)
    multilevel: bool | str = field(default="auto", repr=False)
    process = segment = None  # as a code has them

    def __post_init__(self) -> None:
        n, k, crc = _length(self.n), self.k, as_crc(self.crc)
        if (k is None) == (self.target_fer is None):
            raise InputError("give exactly one of k and target_fer")
        if checks.whole_number("k", k or 0) + (crc.length if crc else 0) > n:
            extra = f" plus {crc.length} CRC bits" if crc else ""
            raise InputError(f"k={k or 0}{extra} is more than the block length {n} can carry")
        empty = self.empty()
        checks.one_of("shaping", self.shaping, SHAPINGS)
        checks.one_of("method", self.method, METHODS)
        for name in "interleaver", "multilevel":
            if vars(self)[name] != "auto":
                checks.flag(name, vars(self)[name])
        if self.mean_power not in (None, "best"):
            power = checks.positive_number("mean_power", self.mean_power, 1)
            vars(self)["mean_power"] = power if power < 1 else None
        if (self.mean_power or self.multilevel is True) and not self.allows_levels:
            raise InputError(
                "a multilevel code, as mean_power gives, needs method=monte_carlo and the default "
                "order, and is neither systematic nor wrapped"
            )
        paths = checks.optional(checks.whole_number, "list_size", self.list_size, 1, MAX_LIST_SIZE)
        vars(self).update(
            n=n,
            k=checks.optional(checks.whole_number, "k", k),
            target_fer=checks.optional(checks.positive_number, "target_fer", self.target_fer, 1),
            crc=crc,
            frames=checks.optional(checks.whole_number, "frames", self.frames, 1),
            list_size=paths or 1,
            has_list_size=self.has_list_size and self.list_size is not None,
            matching=self.matching if empty.matching else None,
            convolution=(taps := checked_convolution(self.convolution)) and oct(taps),
        )

    @property
    def length(self) -> int:
        return sent_length(self.wrapping, self.n)

    @property
    def check_bits(self) -> int:
        return self.crc.length if self.crc else 0

    @property
    def rate(self) -> float | None:
        return None if self.k is None else self.k / self.length

    @property
    def allows_levels(self) -> bool:
        is_usual = (self.order, self.method) == ("bit_reversed", "monte_carlo")
        return bool(self.multilevel) and is_usual and not (self.systematic or self.wrapping)

    def for_list(self, size: int) -> "Request":
        """The request for that list, unless it names a list or a method of its own."""
        is_open = not self.has_list_size and self.method == "monte_carlo"
        return replace(self, list_size=min(size, LONGEST_LIST)) if is_open else self

    def code(self, info_set: Collection[int], **options: Any) -> PolarCode:
        """A code of this form with that information set. `options` go to `PolarCode`."""
        form = {key: vars(self)[key] for key in ("order", "systematic", "wrapping", "convolution")}
        matching = self.matching or MATCHINGS[0]
        form |= {"convolution": None} if self.convolution == "0o1" else {}
        return PolarCode(self.n, info_set, matching=matching, **form | options)

    def empty(self) -> PolarCode:
        """A code of this form, without a message."""
        return self.code([])

    def target(self, model: Model) -> Target | None:
        """The target FER, if decoding has to confirm it."""
        if not self.target_fer or self.method in constructions.BOUNDS:
            return None
        usual = default_frames(model, self.n)
        remedy = "set frames={} (code.design_frames), use method=density_evolution, or give k"
        return Target.of(self.target_fer, self.frames or usual, usual, remedy)

    def check_suits(self, model: Model) -> None:
        is_simulated, is_interleaved = self.method == "monte_carlo", self.interleaver is True
        if is_interleaved and (self.wrapping or not is_simulated):
            raise InputError("interleaver=true needs method=monte_carlo, and no wrapping")
        check_model(bitwise(model) if is_interleaved else model, self.order, self.wrapping)
        if model.process and is_interleaved:
            raise InputError("a shaped code cannot be interleaved; use input=uniform")
        check_matchable(model, self.n)
        self.target(model)
        if model.process and (self.mean_power or self.multilevel is True):
            raise InputError("a multilevel code needs a model for uniform bits; use input=uniform")
        if model.process and self.convolution:
            raise InputError("a shaped code cannot have a convolution; use input=uniform")
        if model.process and self.order == "natural":
            raise InputError("a shaped code has order='bit_reversed', not 'natural'")
        if model.process and (self.systematic or not is_simulated):
            raise InputError("a shaped code is not systematic, and needs method=monte_carlo")
        if self.list_size > 1 and not is_simulated:
            raise InputError(f"method={self.method} takes no account of a list; use monte_carlo")


def requests(
    n: Sizes, k: Sizes | None, rate: float | None = None, wrapping: Wrappings = None, **options: Any
) -> list[Request]:
    """A request for each pair of a length and a message size, and for each wrapping."""
    if stray := set(options) - set(Request.__annotations__):
        raise InputError(f"{min(stray)} is not an argument of this function or of design_code")
    if rate is not None and k is not None:
        raise InputError("give only one of k and rate")
    lengths = list(map(_length, checks.as_list("n", n)))
    ks = [checks.optional(checks.whole_number, "k", size) for size in checks.as_list("k", k)]
    count = max(len(lengths), len(ks))
    if {len(lengths), len(ks)} - {1, count}:
        raise InputError(f"k={ks} needs one value for each of the lengths {lengths}")
    pairs = zip(lengths * (count // len(lengths)), ks * (count // len(ks)), strict=True)
    return [
        Request(length, bits, **options, wrapping=choice)
        for length, size in pairs
        for choice, bits in _message_sizes(length, size, rate, wrapping).items()
    ]


def _length(n: object) -> int:
    return checks.whole_number("n", n, 1, checks.MAX_LENGTH)


def _message_sizes(
    n: int, k: int | None, rate: float | None, wrapping: Wrappings
) -> dict[Wrapping | None, int | None]:
    """k for each wrapping; or what `rate` gives, leaving out any that sends too much for it."""
    choices = wrapping(n) if callable(wrapping) else checks.as_list("wrapping", wrapping)
    if rate is None:
        return dict.fromkeys(choices, k)
    rate = checks.probability("rate", rate)
    sizes = {choice: round(rate * sent_length(check_wrapping(choice, n), n)) for choice in choices}
    if min(sizes.values()) > n:
        raise InputError(
            f"rate={rate:g} counts every sent bit, so it needs k={min(sizes.values())}, more than "
            f"the block length {n} can carry"
        )
    return {choice: size for choice, size in sizes.items() if size <= n}
