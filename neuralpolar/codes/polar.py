"""A polar code: which bits of u carry the message, and what the others hold."""

import copy
import hashlib
import math
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic, NoReturn, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import InputError, flag, instance_of, one_of, optional, whole_number
from neuralpolar.codes.crc import CRC, as_crc
from neuralpolar.codes.dependence import (
    Constraints,
    Dependence,
    checked_constraints,
    checked_convolution,
)
from neuralpolar.codes.matching import Matching, checked_length, matching_for
from neuralpolar.codes.placement import Placement
from neuralpolar.codes.transform import INDEX_ORDERS, ORDERS, channel_positions, reindexed
from neuralpolar.codes.wrapping import Wrapping, check_wrapping, sent_length
from neuralpolar.modes import in_mode, untraced
from neuralpolar.tensors import BIT, IndexSet, TensorLike, as_bits, as_tensor, checked_indices

if TYPE_CHECKING:
    from scipy.sparse import csr_array


_Value = TypeVar("_Value")


class ReadOnly(Generic[_Value]):
    """An attribute that cannot be set, since codes are hashed. Its value has an underscore."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = f"_{name}"

    def __get__(self, code: object, owner: type | None = None) -> _Value:
        return cast(_Value, self) if code is None else getattr(code, self.name)

    def __set__(self, code: object, value: NoReturn) -> None:
        raise AttributeError(f"a code's {self.name[1:]} cannot be changed; make a new code")


class PolarCode:
    """A polar code of length `n`.

    Args:
        n: The length. Unless it is a power of two, it needs a `matching`.
        info_set: The indices of u, counted from 0, that are not frozen. In ascending order they
            hold the message and then its CRC.
        order: "bit_reversed" is x = u B_N F^(kron log2 n), which a channel with memory needs.
            "natural" is x = u F^(kron log2 n), as in 5G.
        crc: A `CRC`, a name such as "crc11", or a polynomial.
        frozen_seed: Gives pseudo-random frozen values, the same on every machine. Without it they
            are zeros, which suits only symmetric memoryless channels.
        systematic: Whether the message and its CRC appear in the codeword instead of in u: at the
            indices `info_set` in natural order, or at their bit reversals.
        wrapping: `GuardBands` or `Splitting`, which turn n bits into the `length` that are sent.
        matching: "shorten", "puncture", "shorten_spread" or "repeat": which bits of a code of
            `mother_length` are left out. `info_set` counts the bits of that code's u, and must
            avoid the same indices.
        convolution: For a PAC code: u is the message and the frozen values, convolved with this
            polynomial. Its highest bit is the tap without delay.
        message_order: "bit_reversed" or "reversed" fills `info_set` in the order in which another
            tool that numbers the bits of u thus would fill it.
        interleaver: The seed of a pseudo-random order in which the bits are sent, which spreads a
            fade over the code. Any model then decodes from a logit for each bit.
        constraints: Dynamic frozen bits. ``{40: [3, 17]}`` makes u_40 the sum of u_3 and u_17,
            which may be any earlier bits.

    Examples:
        >>> PolarCode(n=4, info_set=[1, 3], order="natural").encode([1, 0]).tolist()
        [1, 1, 0, 0]
        >>> PolarCode(n=3, info_set=[1, 2], matching="shorten").encode([1, 1]).tolist()
        [0, 1, 1]
    """

    n = ReadOnly[int]()
    info_set = ReadOnly[tuple[int, ...]]()
    order = ReadOnly[str]()
    crc = ReadOnly[CRC | None]()
    frozen_seed = ReadOnly[int | None]()
    systematic = ReadOnly[bool]()
    wrapping = ReadOnly[Wrapping | None]()
    matching = ReadOnly[str | None]()
    convolution = ReadOnly[int | None]()
    message_order = ReadOnly[str]()
    interleaver = ReadOnly[int | None]()
    spare_bits = ReadOnly[int]()
    _spare_bits = 0
    # For a multilevel code: its levels, what gives the model for their walk, and the free bits
    # before the message, which the encoder chooses and no CRC covers.
    depth, chosen_bits = 1, 0
    demapper: Callable[[Any], Any]

    def __init__(
        self,
        n: int,
        info_set: IndexSet,
        order: str = "bit_reversed",
        crc: CRC | str | int | None = None,
        frozen_seed: int | None = None,
        *,
        systematic: bool = False,
        wrapping: Wrapping | None = None,
        matching: str | None = None,
        convolution: int | str | None = None,
        message_order: str = "natural",
        interleaver: int | None = None,
        constraints: Constraints | None = None,
    ) -> None:
        self._order = one_of("order", order, ORDERS)
        self._interleaver = optional(whole_number, "interleaver", interleaver, 0, 2**64 - 1)
        self._n, self._matching, self._matched = self._cut(n, matching)
        self._info_set = checked_indices("info_set", info_set, self.mother_length)
        self._message_order = one_of("message_order", message_order, INDEX_ORDERS)
        self._crc = as_crc(crc)
        self._frozen_seed = optional(whole_number, "frozen_seed", frozen_seed, 0, 2**64 - 1)
        self._systematic = flag("systematic", systematic)
        self._wrapping = check_wrapping(wrapping, self._n, self._order)
        if systematic and self._wrapping and self._wrapping.splits_columns:
            raise InputError("systematic=true would make the generator dense again; leave it out")
        self._convolution = checked_convolution(convolution)
        self._constraints = checked_constraints(constraints, self._info_set, self.mother_length)
        if self._constraints and self._convolution:
            raise InputError("constraints do not go with a convolution; leave one out")
        if systematic and (self._convolution or self._constraints):
            what = "constraints" if constraints else "a convolution"
            raise InputError(f"systematic=true does not go with {what}; leave one out")
        if interleaver is not None and self._wrapping:
            raise InputError(f"an interleaver does not go with {wrapping}; leave one out")
        for name, indices in ("info_set", self._info_set), ("constraints", self.constraints):
            if stray := set(indices) & set(self._unused.tolist()):
                raise InputError(
                    f"{name} holds {min(stray)}, which matching={matching} leaves out at n={n}"
                )
        self._placements: dict[torch.device, Placement] = {}
        if self.k < 0:
            raise InputError(
                f"info_set has {len(self.info_set)} indices, too few for a CRC of "
                f"{len(self.info_set) - self.k} bits"
            )

    def _cut(self, n: int, matching: str | None) -> tuple[int, str | None, Matching | None]:
        """The checked length and kind of matching, and which bits of the mother code are sent."""
        n, kind = checked_length("n", n, matching)
        return n, kind, matching_for(n, kind, self.order, self.interleaver)

    @property
    def is_shaped(self) -> bool:
        """Whether its words are not uniform, so that only they can measure it."""
        return bool(self.process or self.chosen_bits)

    @property
    def mean_power(self) -> float | None:
        """That of its symbols as a share of uniform ones', if it knows their constellation."""
        return None

    @property
    def constraints(self) -> dict[int, tuple[int, ...]]:
        return dict(self._constraints)

    @property
    def process(self) -> Any:
        """The `InputProcess` of the codewords: None for uniform bits, unless the code is shaped."""
        return None

    @property
    def segment(self) -> "PolarCode | None":
        """For a standard's code, whose frozen values are fixed: the code of each of its words."""
        return None

    @property
    def mother_length(self) -> int:
        """The number of bits in u, a power of two."""
        return self._matched.size if self._matched else self.n

    @property
    def length(self) -> int:
        """The channel uses of one codeword."""
        return sent_length(self.wrapping, self.n)

    @property
    def k(self) -> int:
        """The number of message bits, without the CRC."""
        return len(self.info_set) - (self.crc.length if self.crc else 0) - self._spare_bits

    @property
    def rate(self) -> float:
        return self.k / self.length

    def encode(
        self,
        message: TensorLike,
        frozen: TensorLike | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Map messages ``[..., k]`` to codewords ``[..., length]`` of the same dtype.

        Args:
            message: Bits, as a tensor or an array.
            frozen: ``[..., n - k]``, in place of the code's own frozen values: the frozen bits in
                ascending order, then a mask that is added to the CRC, if there is one.
            generator: Draws the noise bits of ADRS, which the decoder need not know.
        """
        return self._wrapped(self._word(message, frozen), generator)

    def generator_matrix(self) -> "csr_array":
        """A sparse matrix with one row for each of `info_set`: what that bit of u adds to x."""
        from neuralpolar.codes.generator import generator_matrix, of_free_bits  # SciPy loads slowly

        if self.depth > 1:
            raise InputError("a multilevel code has no generator matrix")
        rows = generator_matrix(self.mother_length, self.order, self.wrapping)
        rows = rows[:, self._matched.places] if self._matched else rows
        return of_free_bits(rows, self.info_set, self._dependence())

    def _wrapped(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        if self.wrapping is None:
            return x
        sent = self.wrapping.wrap(x.reshape(-1, self.n).to(BIT), generator)
        return sent.reshape(*x.shape[:-1], self.length).to(x.dtype)

    def _word(self, message: TensorLike, frozen: TensorLike | None) -> Tensor:
        array = as_tensor("message", message)
        bits = as_bits("message", array, self.k + self._spare_bits + self.chosen_bits)
        batch = bits.shape[:-1]
        bits = bits.reshape(math.prod(batch), bits.shape[-1])
        placement = placement_of(self, bits.device)
        rows, count = placement.frozen_rows(frozen, batch), len(placement.frozen_set)
        if self.crc:
            check = self.crc.checksum(bits[:, self.chosen_bits :])
            bits = torch.cat([bits, check ^ rows[:, count:]], dim=1)
        if self.systematic:
            bits = self._free_bits_for(bits, rows)
        x = placement.codeword(bits, rows, placement.on_channel)
        return x.reshape(*batch, self.n).to(array.dtype)

    def split(self, x: TensorLike) -> tuple[Tensor, Tensor]:
        """Return the `message` and `frozen` for which ``encode(message, frozen)`` is `x`.

        Every word ``[..., n]`` has such a pair, so a recording of uncoded bits can be decoded as
        though it had been encoded. With a `wrapping`, `x` is the word before it.
        """
        bits = as_bits("x", x, self.n)
        batch = bits.shape[:-1]
        placement = placement_of(self, bits.device)
        message, frozen = placement.free_and_frozen(bits.reshape(-1, self.n))
        k = self.k + self._spare_bits + self.chosen_bits
        if self.systematic:
            message = placement.in_codeword(message, frozen)
        if self.crc:
            message, check = message[:, :k].contiguous(), message[:, k:]
            mask = check ^ self.crc.checksum(message[:, self.chosen_bits :])
            frozen = torch.cat([frozen, mask], 1)
        return message.reshape(*batch, k), frozen.reshape(*batch, self.n - k)

    def message_in(self, bits: Tensor) -> Tensor:
        """The message, from what a walk has decided before the CRC."""
        return bits

    def labelled(self, word: Tensor) -> Tensor:
        """The bits that are sent for these bits of the polar word."""
        return word

    def label_law(self, width: int) -> np.ndarray | None:
        """The share of each label of `width` bits in its words, if it shapes whole symbols."""
        return None

    def with_crc(self, crc: CRC | None) -> "PolarCode":
        """The same information set, of which another CRC takes its share."""
        other = copy.copy(self)
        other._crc, other._placements = crc, {}
        return other

    def _free_bits_for(self, wanted: Tensor, rows: Tensor, rounds: int | None = None) -> Tensor:
        """The inverse of `Placement.in_codeword`.

        The transform is its own inverse, so one round is exact for the usual information sets. For
        any other, each round leaves errors only at indices with fewer ones.
        """
        free, zeros = torch.zeros_like(wanted), rows.new_zeros(1, rows.shape[1])
        in_codeword = placement_of(self, wanted.device).in_codeword
        for _ in range(self._rounds if rounds is None else rounds):
            free = free ^ in_codeword(wanted ^ in_codeword(free, rows), zeros)
        return free

    @cached_property
    def _rounds(self) -> int:
        """The rounds of `_free_bits_for` that get 64 random messages right."""
        bits = np.random.default_rng(0).integers(2, size=(64, len(self.info_set)))
        wanted, zeros = torch.from_numpy(bits).to(BIT), torch.zeros(1, self.n - self.k, dtype=BIT)
        in_codeword, rounds = placement_of(self, wanted.device).in_codeword, 1
        while not in_codeword(self._free_bits_for(wanted, zeros, rounds), zeros).equal(wanted):
            rounds += 1
        return rounds

    @property
    def _unused(self) -> np.ndarray:
        return self._matched.absent if self._matched else np.zeros(0, int)

    def _payload(self) -> tuple[int, ...]:
        if self.message_order == "natural":
            return self.info_set
        places = reindexed(self.mother_length, self.message_order)
        return tuple(sorted(self.info_set, key=places.__getitem__))

    def _crc_mask(self) -> np.ndarray:
        return np.zeros(self.crc.length if self.crc else 0, np.uint8)

    def _dependence(self) -> Dependence | None:
        if self.convolution:
            return Dependence.of_convolution(self.mother_length, self.convolution, self._unused)
        if self._constraints:
            return Dependence.of_constraints(self.mother_length, self.constraints)
        return None

    def _frozen_bits(self) -> np.ndarray:
        """For each u_i, its value if frozen. SHAKE-256 is the same in every release."""
        size = self.mother_length
        if self.frozen_seed is None:
            return np.zeros(size, np.uint8)
        digest = hashlib.shake_256(self.frozen_seed.to_bytes(8, "big")).digest((size + 7) // 8)
        bits = np.unpackbits(np.frombuffer(digest, np.uint8))[:size]
        bits[list(self.constraints)] = 0
        return bits

    def _identity(self) -> tuple[Hashable, ...]:
        form = self.order, self.systematic, self.wrapping, self.matching, self.convolution
        orders = self.message_order, self.interleaver, self._constraints
        return self.n, self.info_set, self.crc, self.frozen_seed, *orders, *form

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PolarCode) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        return (
            f"PolarCode(n={self.n}, k={self.k}, order={self.order!r}, crc={self.crc}, "
            f"frozen_seed={self.frozen_seed}{', systematic=True' * self.systematic}"
            + (f", matching={self.matching!r}" if self.matching else "")
            + (f", convolution={self.convolution:#o}" if self.convolution else "")
            + f", {len(self._constraints)} constraints" * bool(self._constraints)
            + f", message_order={self.message_order!r}" * (self.message_order != "natural")
            + f", interleaver={self.interleaver}" * (self.interleaver is not None)
            + (f", wrapping={self.wrapping!r})" if self.wrapping else ")")
        )


def check_code(code: object) -> PolarCode:
    return instance_of("code", code, PolarCode)


@in_mode(checks=False)
def reencoded(code: PolarCode, message: Tensor, frozen: TensorLike | None) -> Tensor:
    """The words of decoded messages. A wrong one may have none, and then gets the nearest."""
    return code.encode(message, frozen)


@untraced
def placement_of(code: PolarCode, device: torch.device) -> Placement:
    """A code's `Placement` on that device."""
    if device not in code._placements:
        size, unused = code.mother_length, code._unused
        frozen_set = np.setdiff1d(np.arange(size), [*code._payload(), *unused])
        frozen = np.concatenate([code._frozen_bits()[frozen_set], code._crc_mask()])
        on_channel = channel_positions(size, code.order, device)
        indices = partial(torch.tensor, dtype=torch.long, device=device)
        code._placements[device] = Placement(
            indices(code._payload()),
            indices(frozen_set),
            indices(unused),
            torch.tensor(frozen, dtype=BIT, device=device)[None],
            on_channel[code._matched.places_on(device)] if code._matched else on_channel,
            code._dependence(),
        )
    return code._placements[device]


def matching_of(code: PolarCode) -> Matching | None:
    """Which bits of its mother code a code sends, or None if it sends all in their order."""
    return code._matched
