"""Outputs that a decoder would misread in silence: frames that carry nothing, and hard bits.

Ties decode to zeros, and those pass any plain CRC.
"""

import torch
from torch import Tensor

from neuralpolar.channels.base import PADDING, LinearLogits
from neuralpolar.checks import InputError
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.equalising import equalise
from neuralpolar.models.base import Model
from neuralpolar.models.llr import LLR
from neuralpolar.models.trellis import TrellisModel
from neuralpolar.modes import is_traced
from neuralpolar.tensors import is_readable

# If the outputs never change, only logits of this mean size tell of a word that never does either.
_WEAKEST_MEAN = 0.5
# A trellis's ties come out as logits up to this size.
_ROUNDING = 1e-5
_VALUES_LOOKED_AT = 2**12


def is_informative(code: PolarCode, model: Model, y: Tensor, messages: Tensor) -> Tensor:
    """For each row of y: whether it tells of at least as many bits as the message has."""
    if model.layout.variable_length:
        outputs = (y != PADDING).flatten(1).sum(1)
        return model.layout.bits_per_symbol * outputs >= max(code.k, 1)
    values = torch.view_as_real(y) if y.is_complex() else y
    is_constant = (values == values[:, :1]).flatten(1).all(1) & (y.shape[1] > 1)
    is_silent = is_constant & (values[:, :1] == 0).flatten(1).all(1) & (model.alphabet_size is None)
    if model.is_classical and not model.process:
        return _tells_enough(code, model.embed(y)[:, : code.length], 0, is_constant, is_silent)
    if model.process:  # its logits hold the prior too. But its words are never constant
        return ~is_constant
    verdicts, is_suspect = ~is_silent, is_constant | ~messages.any(1)
    least = _ROUNDING if isinstance(model, TrellisModel) else 0
    if is_traced():
        logits = equalise(model, y, code.length)
        return _tells_enough(code, logits, least, is_constant, is_silent) | ~is_suspect
    if is_readable(y) and len(rows := is_suspect.nonzero()[:, 0]):
        logits = equalise(model, y[rows], code.length)
        verdicts[rows] = _tells_enough(code, logits, least, is_constant[rows], is_silent[rows])
    return verdicts


def _tells_enough(
    code: PolarCode, logits: Tensor, least: float, is_constant: Tensor, is_silent: Tensor
) -> Tensor:
    sizes = logits.abs()
    is_sure = sizes.clamp(max=1e3).mean(1) > _WEAKEST_MEAN
    # Zeros are a signal only where one bit, sent throughout, gives them.
    is_one_bit = (logits > 0).float().mean(1).sub(0.5).abs() > 0.4
    is_one_bit = is_one_bit & ((sizes > _WEAKEST_MEAN).sum(1) > logits.shape[1] // 2)
    return ((sizes > least).sum(1) >= code.k) & (is_sure | ~is_constant) & (is_one_bit | ~is_silent)


def check_soft(model: Model, y: Tensor) -> None:
    """Refuse bits or probabilities in place of logits, which would all decode to one word."""
    if type(model) is not LLR or not isinstance(model.channel, LinearLogits | None):
        return
    if not is_readable(y) or y.numel() < 16:
        return
    values = y[: -(-_VALUES_LOOKED_AT // y.shape[1])].float()
    low, high = map(float, values.aminmax())
    is_bits = (low, high) == (0, 1) and bool((values == values.round()).all())
    shares = [
        (side.abs() < (high - low) / 3).float().mean() for side in (values - low, values - high)
    ]
    if low >= 0 and high > 2 and min(shares) > 0.1 and bool((values == values.round()).all()):
        middle = 2 ** (int(high).bit_length() - 1)
        raise InputError(f"none of y is negative, as with unsigned soft bits; subtract {middle}")
    if is_bits or (0 <= low < 0.1 and 0.9 < high <= 1 and values.numel() >= 64):
        sign = 1 if model.channel is None and model.positive_means else -1
        mended = f"{'2 y - 1' if sign > 0 else '1 - 2 y'}, or decode with channel=bsc"
        raise InputError(
            f"y holds only 0 and 1, but this decoder takes soft values; for hard bits give {mended}"
            if is_bits
            else "y lies between 0 and 1, like probabilities, but this decoder takes log ratios"
        )
