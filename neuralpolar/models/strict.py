"""Trellis operations over a prime field, with the same results to the last bit on every device.

Two ends that round differently would draw different shaping bits, or decompress different symbols.
So these use only single float32 additions, multiplications and divisions, in a fixed order, which
IEEE 754 defines exactly. `kernels.nodes.trellis` repeats that order. Change neither: stored codes
and compressed files depend on it.
"""

from functools import reduce

import torch
from torch import Tensor

from neuralpolar.models.trellis import FLOOR, TrellisModel, states_first, states_last

# The positions times the states.
_FEW_TERMS = 64


class StrictTrellis(TrellisModel):
    """Sections are ``[..., symbol, start state, end state]``, scaled so that the largest is one."""

    def __init__(self, states: int, q: int = 2) -> None:
        super().__init__(states)
        self.q, self.width = q, q * states**2

    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        return self.embed(y).to(dtype).log()

    def check_node(self, left: Tensor, right: Tensor) -> Tensor:
        left, right = states_first(left), states_first(right)
        rolled = [right, *(right.roll(shift, 0) for shift in range(1, self.q))]
        terms = map(_products, left.split(1), rolled)
        return _rescaled(reduce(Tensor.add_, terms))

    def bit_node(self, left: Tensor, right: Tensor, bit: Tensor) -> Tensor:
        left = states_first(left)
        if self.q == 2:
            aligned = torch.where(bit.bool(), left.flip(0), left)
        else:
            symbols = torch.arange(self.q, device=bit.device).view(-1, *[1] * (left.ndim - 1))
            aligned = left.gather(0, ((bit - symbols) % self.q).expand_as(left))
        return _rescaled(_products(aligned, states_first(right)))

    def weights(self, embedding: Tensor) -> Tensor:
        """``[..., q]``, in proportion to the symbols' probabilities."""
        return total(total(embedding))

    def sum_of(self, left: Tensor, right: Tensor) -> Tensor:
        return left ^ right if self.q == 2 else (left + right) % self.q

    def left_of(self, total: Tensor, right: Tensor) -> Tensor:
        return total ^ right if self.q == 2 else (total - right) % self.q


def total(values: Tensor) -> Tensor:
    """The last axis, summed in order. PyTorch's own order depends on the hardware."""
    return reduce(torch.add, values.unbind(-1))


def _products(left: Tensor, right: Tensor) -> Tensor:
    """As in `trellis`, but without `addcmul`, which some devices round only once."""
    if not left.is_cpu and left.shape[3:-1].numel() * left.shape[1] <= _FEW_TERMS:  # fewer launches
        return reduce(torch.add, (left[:, :, :, None] * right[:, None]).unbind(2))
    product = left[:, :, :1] * right[:, :1]
    for middle in range(1, left.shape[1]):
        product += left[:, :, middle, None] * right[:, None, middle]
    return product


def _rescaled(sections: Tensor) -> Tensor:
    """Scale by the largest entry, which unlike a sum has no order."""
    top = sections.amax((0, 1, 2))
    return states_last((sections * (torch.ones_like(top) / top)).clamp_(min=FLOOR[torch.float32]))
