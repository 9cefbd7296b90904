"""Codes worth trying where the genie's ranking does not settle it: shaping and fading."""

from bisect import bisect_left
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import chain, product
from typing import cast

import numpy as np
import torch
from torch.nn.functional import softplus

from neuralpolar.backends.tensor.sweep import against
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.sources import Source
from neuralpolar.codes.polar import PolarCode, placement_of
from neuralpolar.codes.wrapping import input_block
from neuralpolar.decoding.equalising import equalise
from neuralpolar.decoding.shaped_code import ShapedCode, lacks_word, unwrapped
from neuralpolar.design.bit_channels import BitChannels
from neuralpolar.design.request import Request
from neuralpolar.devices import CPU
from neuralpolar.models.base import Model
from neuralpolar.models.prior import log_prior
from neuralpolar.seeds import random_bits

# Each list starts with the value to keep if the trials see no errors.
# The error probability that one bit of lost entropy is worth.
_BIAS_PRICES = (1e-4, 0.002, 0.02, 0.1, 0.5)
# The standard deviations by which codewords are likelier under the process than its own words.
_SURPLUSES = (0.7, 0.0)
# Shared draws are the same in every word, so they shift its statistics. This many are tried.
_SHARED_DRAWS = 4
# Under a hard constraint, each spare bit doubles a message's chances of a word. A code gets the
# fewest with which no more than this share of all messages is left without one.
_SPARE_BITS, _UNSENDABLE, _MESSAGES_TRIED = (3, 5, 8), 1e-9, 256
_BITS_FOR_ENTROPY = 2**16
_BITS, _RUN = 2**16, 32
# The variance of a run's loss, against that of as many independent bits, at which errors cluster.
_CLUSTERED = 1.5


def shaped_codes(
    measured: BitChannels,
    prior: BitChannels,
    size: int,
    process: InputProcess,
    request: Request,
    generator: torch.Generator,
) -> Iterator[ShapedCode]:
    """Shaped codes to try, whose message bits are reliable given y and unpredictable without it.

    Part of a predictable bit's reliability comes from the prior, which a message does not obey. It
    also moves the codeword away from the process, which harms all other bits.

    The first half of u says which pairs of neighbours differ. A message there makes patterns that a
    process with memory avoids, however well each of its bits was measured. So some codes have none.
    """
    from_channel, n = np.exp(measured.log_error - prior.log_error) / 2, len(prior.log_error)
    trials = [(0, price, 0.0) for price in _BIAS_PRICES]
    if process.states > 1 and size <= n // 2:
        trials += product([n // 2], _BIAS_PRICES[:2], _SURPLUSES)
    is_shared = _shaping(process, request) == "shared"
    for first, price, surplus in trials:
        costs = from_channel + price * prior.information.clip(0, 1)
        ranked = first + np.argsort(costs[first:], kind="stable")
        is_predictable = prior.information[ranked[:size]].max(initial=0) > 1e-5
        may_clash = process.is_constrained and is_predictable
        spares = [min(bits, len(ranked) - size) for bits in _SPARE_BITS] if may_clash else [0]
        for draw in range(_SHARED_DRAWS if is_shared and price in _BIAS_PRICES[:2] else 1):
            form = (generator.initial_seed() + draw) % 2**64, prior, surplus, process, request
            codes = (_shaped_code(ranked[: size + bits], bits, *form, generator) for bits in spares)
            fewest = next(codes)
            yield next(filter(is_sendable, chain([fewest], codes)), fewest)


@lru_cache(maxsize=64)
def is_sendable(code: PolarCode) -> bool:
    """Whether its spare bits give all but one message in a billion a word."""
    if not code.spare_bits:
        return True
    messages = random_bits((_MESSAGES_TRIED, code.k), torch.Generator().manual_seed(0), CPU)
    failures = int(lacks_word(cast(ShapedCode, code), messages, tries=1).sum())
    chance = (failures + 2 * failures**0.5 + 3) / _MESSAGES_TRIED
    return chance <= _UNSENDABLE ** (0.5**code.spare_bits)


def _shaping(process: InputProcess, request: Request) -> str:
    """The kind of shaping. A hard constraint needs drawn bits, so that messages keep a choice."""
    return "shared" if process.is_constrained else request.shaping


def _shaped_code(
    info_set: np.ndarray,
    spare_bits: int,
    seed: int,
    prior: BitChannels,
    surplus: float,
    process: InputProcess,
    request: Request,
    generator: torch.Generator,
) -> ShapedCode:
    """For "most_likely", shape as many of the most predictable bits as give words that are typical.

    Too few would leave them nearer uniform than the process, and too many would overshoot it.
    """
    n, shaping = len(prior.log_error), _shaping(process, request)
    rest = np.setdiff1d(np.arange(n), info_set)
    rest = rest[np.argsort(-prior.information[rest], kind="stable")]

    def code(count: int) -> ShapedCode:
        return ShapedCode(
            n,
            info_set,
            process,
            crc=request.crc,
            frozen_seed=seed,
            shaping=shaping,
            shaping_set=rest[:count],
            wrapping=request.wrapping,
            strict=process.is_constrained,
            spare_bits=spare_bits,
        )

    if shaping == "shared":
        return code(len(rest))
    frames, block = max(16, _BITS_FOR_ENTROPY // n), input_block(request.wrapping, n)
    law = process.law(block)
    drawn = log_prior(law, process.draw(frames * n // block, block, generator))
    typical = drawn.mean() + surplus * drawn.std()
    messages = random_bits((frames, code(0).k), generator, generator.device)

    @cache
    def excess(count: int) -> float:
        blocks = unwrapped(code(count), messages).reshape(-1, block)
        return float(log_prior(law, blocks).mean() - typical)

    # The excess first rises with the count and then wanders, so a grid brackets its first zero.
    below, grid = 0, [len(rest) * step // 8 for step in range(9)]
    for above in grid:
        if excess(above) >= 0:
            count = bisect_left(range(above), 0.0, lo=below, key=excess)
            return code(min(count, max(count - 1, 0), key=lambda count: abs(excess(count))))
        below = above
    return code(max(grid, key=excess))


def faithful(codes: list[ShapedCode], generator: torch.Generator) -> list[ShapedCode]:
    """The codes whose words keep the process's share of ones and of flips, or else the nearest.

    The tolerance is the spread of those shares among single words.
    """

    def drift(code: ShapedCode) -> float:
        frames = max(16, _BITS_FOR_ENTROPY // code.n)
        x = unwrapped(code, random_bits((frames, code.k), generator, generator.device)).float()
        x = x.reshape(-1, max(2, input_block(code.wrapping, code.n)))
        ones, flips = float(x.mean()), float(x.diff().abs().mean())
        return max(abs(ones - code.process.share_of_ones), abs(flips - code.process.flip_rate))

    codes = list(filter(is_sendable, codes)) or codes
    drifts = {code: drift(code) for code in dict.fromkeys(codes)}
    close = [code for code in codes if drifts[code] <= 0.5 / code.n**0.5]
    return close or [min(codes, key=drifts.__getitem__)]


@torch.no_grad()
def may_gain(model: Model, source: Source, request: Request, generator: torch.Generator) -> bool:
    """Whether an interleaver is worth a trial: the model gives logits, and poor ones cluster."""
    is_usual = request.order == "bit_reversed" and request.method == "monte_carlo"
    is_special = request.systematic or request.wrapping or model.process or source.symmetric
    if is_special or not is_usual or request.n < 2 * _RUN or model.layout.variable_length:
        return False
    if (receiver := model.fitted_receiver) and receiver.follows_fading:
        return True
    if model.has_memory:
        return False
    drawn = source.draw(max(2, _BITS // request.n), request.n, generator)
    nats = softplus(against(equalise(model, drawn.y, request.n), drawn.x)).clamp(max=3)
    runs = nats.unfold(1, _RUN, _RUN)
    return bool(runs.sum(2).var() > _CLUSTERED * _RUN * nats.var())


def sign_marker(model: Model, request: Request) -> int:
    """The bit of u to freeze so that no codeword's inverse is one too, or -1 if there is no need.

    Without pilots, y fits both equally well. A CRC tells them apart by itself.
    """
    receiver = model.fitted_receiver
    if request.crc or not receiver or receiver.rotations == 1:
        return -1
    code = request.empty()
    u = code.split(torch.ones(code.n))[1]
    return int(placement_of(code, u.device).frozen_set[u.nonzero()[-1, 0]])
