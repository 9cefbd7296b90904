"""Noticing soft values that follow another convention than the decoder's."""

import warnings
from typing import Any

import torch
from torch import Tensor

from neuralpolar.channels.base import LinearLogits
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.transform import ORDERS, reorder
from neuralpolar.models.base import Model
from neuralpolar.models.llr import CERTAIN, LLR
from neuralpolar.tensors import is_readable, without_autocast

_LOOKED_AT = 2**12


def warn_if_not_soft(model: Model, y: Tensor) -> None:
    """Bits and probabilities all have one sign, so as soft values they decode to one word."""
    if type(model) is not LLR or not isinstance(model.channel, LinearLogits | None):
        return
    if not is_readable(y) or y.numel() < 16:
        return
    values = y[: -(-_LOOKED_AT // y.shape[1])].float()
    low, high = (float(own) for own in values.aminmax())
    is_bits = (low, high) == (0, 1) and bool((values == values.round()).all())
    if is_bits or (0 <= low < 0.1 and 0.9 < high <= 1 and values.numel() >= 64):
        sign = 1 if model.channel is None and model.positive_means else -1
        mended = f"{'2 y - 1' if sign > 0 else '1 - 2 y'}, or decode with channel=bsc"
        warnings.warn(
            f"y holds only 0 and 1, but this decoder takes soft values; for hard bits give {mended}"
            if is_bits
            else "y lies between 0 and 1, like probabilities, but this decoder takes log ratios",
            stacklevel=4,
        )


@torch.no_grad()
@without_autocast()
def other_convention(decoder: Any, y: Tensor, frozen: Any = None) -> str | None:
    """What to set, if these frames decode far better with the other sign or bit order.

    Mostly only a CRC shows the sign, since the inverse of a codeword is a codeword too.
    """
    code, model = decoder.code, decoder.model
    is_noisy = getattr(code.wrapping, "has_noise", False)  # its words cannot be made again
    if type(model) is not LLR or not code.k or (is_noisy and not code.crc):
        return None
    plain = decoder.like(code, LLR(process=model.process), 1, False)
    logits = model.channel_logits(y, False)[:, : code.length].clamp(-CERTAIN, CERTAIN)
    plain.has_seen_outputs, plain.backend = True, "torch"

    def tried(values: Tensor) -> tuple[int, int]:
        """The frames that pass the CRC, and the signs that the decoded words contradict."""
        found = plain.checked(values, frozen)
        words = code.encode(found.message, frozen)
        return int(found.passed.sum()), int((values * (2 * words - 1) < 0).sum())

    passed, against = tried(logits)
    if code.crc and 2 * passed > len(y):
        return None
    other = ORDERS[1 - ORDERS.index(code.order)]
    sign = f"positive_means={1 - model.positive_means}"
    sign = sign if model.channel is None else "the opposite sign in y"
    trials = [(sign, -logits)]
    if type(code) is PolarCode and not (code.wrapping or code.matching):
        permuted = reorder(logits.T, "bit_reversed").T
        trials = [(f"code.order={other}", permuted), *trials]
        trials.append((f"{sign} and code.order={other}", -permuted))
    for advice, values in trials:
        now_passed, now_against = tried(values)
        if code.crc and 2 * now_passed > len(y) and (now_passed - passed) * code.crc.length >= 11:
            return f"the frames pass their CRC with {advice}"
        if not code.crc and against - now_against > 4 * (against + now_against) ** 0.5:
            return f"the frames fit the frozen bits far better with {advice}"
    return None
