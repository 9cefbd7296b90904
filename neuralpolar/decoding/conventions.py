"""Noticing soft values that follow another convention than the decoder's."""

import warnings

from torch import Tensor

from neuralpolar.channels.base import LinearLogits
from neuralpolar.models.base import Model
from neuralpolar.models.llr import LLR
from neuralpolar.tensors import is_readable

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
