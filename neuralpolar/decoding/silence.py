"""Frames that carry no information. Ties decode to zeros, and those pass any plain CRC."""

import torch
from torch import Tensor

from neuralpolar.channels.base import PADDING
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.equalising import equalise
from neuralpolar.models.base import Model
from neuralpolar.models.llr import LLR
from neuralpolar.models.trellis import TrellisModel
from neuralpolar.tensors import is_readable
from neuralpolar.tracing import is_traced

# If the outputs never change, only logits of this mean size tell of a word that never does either.
_WEAKEST_MEAN = 0.5
# A trellis's ties come out as logits up to this size.
_ROUNDING = 1e-5
# So many outputs in a row are not exactly alike by chance.
_DROPOUT = 8


def is_informative(code: PolarCode, model: Model, y: Tensor, messages: Tensor) -> Tensor:
    """For each row of y: whether it tells of at least as many bits as the message has."""
    if model.layout.variable_length:
        outputs = (y != PADDING).flatten(1).sum(1)
        return model.layout.bits_per_symbol * outputs >= max(code.k, 1)
    values = torch.view_as_real(y) if y.is_complex() else y
    is_constant = (values == values[:, :1]).flatten(1).all(1) & (y.shape[1] > 1)
    is_silent = is_constant & (values[:, :1] == 0).flatten(1).all(1) & (model.alphabet_size is None)
    if isinstance(model, LLR) and not model.process:
        return _judged(code, model.embed(y)[:, : code.length], 0, is_constant, is_silent)
    if model.process:  # its logits hold the prior too. But its words are never constant
        return ~is_constant
    verdicts, is_suspect = ~is_silent, is_constant | ~messages.any(1)
    least = _ROUNDING if isinstance(model, TrellisModel) else 0
    if is_traced():
        logits = equalise(model, y, code.length)
        return _judged(code, logits, least, is_constant, is_silent) | ~is_suspect
    if is_readable(y) and len(rows := is_suspect.nonzero()[:, 0]):
        logits = equalise(model, y[rows], code.length)
        verdicts[rows] = _judged(code, logits, least, is_constant[rows], is_silent[rows])
    return verdicts


def _judged(
    code: PolarCode, logits: Tensor, least: float, is_constant: Tensor, is_silent: Tensor
) -> Tensor:
    sizes = logits.abs()
    is_sure = sizes.clamp(max=1e3).mean(1) > _WEAKEST_MEAN
    # Zeros are a signal only where one bit, sent throughout, gives them.
    is_one_bit = (logits > 0).float().mean(1).sub(0.5).abs() > 0.4
    is_one_bit = is_one_bit & ((sizes > _WEAKEST_MEAN).sum(1) > logits.shape[1] // 2)
    return ((sizes > least).sum(1) >= code.k) & (is_sure | ~is_constant) & (is_one_bit | ~is_silent)


def has_dropout(model: Model, y: Tensor) -> Tensor:
    """Whether each row of noisy outputs has a run of one value, such as zeros for lost ones."""
    takes_logits = isinstance(model, LLR) and model.channel is None and type(model) is LLR
    if (
        takes_logits
        or model.alphabet_size
        or model.layout.variable_length
        or y.shape[1] <= _DROPOUT
    ):
        return torch.zeros(len(y), dtype=torch.bool, device=y.device)
    is_same = (y[:, 1:] == y[:, :-1]).reshape(len(y), y.shape[1] - 1, -1).all(2)
    runs = is_same.unfold(1, _DROPOUT - 1, 1).all(2)
    # Discrete and clipped outputs often repeat outside such runs too.
    starts = (is_same[:, 1:] & ~is_same[:, :-1]).sum()
    return runs.any(1) & (100 * starts < (~is_same).sum())
