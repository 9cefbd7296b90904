"""The sweep of an `NSC` on the compiled kernels, for training."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from neuralpolar.backends.kernels import standalone
from neuralpolar.backends.tensor.sweep import Depth, root_embeddings, sweep, sweep_block
from neuralpolar.codes.transform import reorder
from neuralpolar.models.base import NODE_FUNCTIONS, Model, behaves_as
from neuralpolar.models.nodes import EPSILON
from neuralpolar.models.nsc import NSC
from neuralpolar.tensors import AutogradContext


def every_depth(model: Model, x: Tensor, y: Tensor) -> Depth:
    """All depths of `sweep_block` in one piece, ``[depths, n, frames, ...]``."""
    if not (isinstance(model, NSC) and behaves_as(model, NSC, NODE_FUNCTIONS)):
        return _stacked(sweep_block(model, x, y))
    if not model.bit.has_kernel_for(x.new_ones(1, dtype=torch.float32)):
        return _stacked(sweep_block(model, x, y))
    root, bits = root_embeddings(model, y, x.shape[1]), [reorder(x.T, "bit_reversed")]
    while (nodes := 2 ** (len(bits) - 1)) < len(root):
        bits.append(bits[-1].clone())
        halves = bits[-1].view(nodes, 2, -1)
        halves[:, 0].bitwise_xor_(halves[:, 1])
    size, every = model.options["embedding"], torch.stack(bits)
    weights = model.check.flat_weights(), model.bit.flat_weights()
    sizes = model.check.sizes, model.bit.sizes
    embeddings = _Swept.apply(root[..., :size], *weights, sizes, every)
    if model.exact:
        carried = _stacked(sweep(model.exact, root[..., size:], bits[0][..., None]))
        embeddings = torch.cat([embeddings, carried.embeddings], -1)
    return Depth(embeddings, every)


def _stacked(depths: Iterator[Depth]) -> Depth:
    pairs = [(depth.embeddings.flatten(0, 1), depth.bits.flatten(0, 1)) for depth in depths]
    return Depth(*map(torch.stack, zip(*pairs, strict=True)))


class _Swept(torch.autograd.Function):
    @staticmethod
    def forward(
        context: AutogradContext,
        root: Tensor,
        check: Tensor,
        bit: Tensor,
        sizes: tuple[np.ndarray, np.ndarray],
        bits: Tensor,
    ) -> Tensor:
        networks = (sizes[0], check.detach().numpy()), (sizes[1], bit.detach().numpy())
        inputs = root.detach().numpy(), bits.numpy()
        depths, tape = standalone.network_sweep.forward(networks, *inputs, EPSILON)
        context.kept = networks, depths, tape
        return torch.from_numpy(depths)

    @staticmethod
    @once_differentiable
    def backward(context: AutogradContext, wanted: Tensor) -> tuple[Tensor | None, ...]:
        networks, depths, tape = context.kept
        gradients = standalone.network_sweep.backward(networks, depths, tape, wanted.numpy())
        return *map(torch.from_numpy, gradients), None, None
