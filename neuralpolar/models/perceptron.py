"""The small network from which the learned models are built."""

from collections.abc import Callable
from itertools import pairwise
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from neuralpolar.backends.kernels import COMPILED_UNITS, standalone
from neuralpolar.checks import whole_number
from neuralpolar.tensors import AutogradContext, in_tiles, may_use_kernel

MAX_WIDTH = 2**14
MAX_LAYERS = 16
_MOST_VALUES = 2 * COMPILED_UNITS + 1


class Perceptron(nn.Module):
    """A network with `layers` hidden layers, applied along the last axis."""

    def __init__(self, inputs: int, hidden: int, layers: int, outputs: int) -> None:
        super().__init__()
        self.hidden = hidden = whole_number("hidden", hidden, 1, MAX_WIDTH)
        sizes = [inputs, *[hidden] * whole_number("layers", layers, 1, MAX_LAYERS), outputs]
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))

    def forward(self, inputs: Tensor) -> Tensor:
        if inputs.device != (device := cast(nn.Linear, self.layers[0]).weight.device):
            return self.forward(inputs.to(device)).to(inputs.device)
        rows = inputs.flatten(0, -2)
        if self.has_kernel_for(rows):
            weights = self.flat_weights()
            keeps = torch.is_grad_enabled() and (rows.requires_grad or weights.requires_grad)
            return _Compiled.apply(rows, weights, self.sizes, keeps).view(*inputs.shape[:-1], -1)
        outputs = in_tiles(self._apply_to, rows.shape[0] * self.hidden, rows)
        return outputs.unflatten(0, inputs.shape[:-1])

    @torch.no_grad()
    def silence(self, chosen: Callable[[Tensor], Tensor] = lambda outputs: outputs) -> None:
        """Make the outputs zero, or those that `chosen` picks out of them."""
        last = cast(nn.Linear, self.layers[-1])
        rows = chosen(torch.arange(last.out_features, device=last.bias.device)).flatten()
        last.weight[rows], last.bias[rows] = 0, 0

    def flat_weights(self) -> Tensor:
        layers = cast(list[nn.Linear], self.layers)
        pairs = ((layer.weight.flatten(), layer.bias) for layer in layers)
        return torch.cat([weights for pair in pairs for weights in pair])

    @property
    def sizes(self) -> np.ndarray:
        layers = cast(list[nn.Linear], list(self.layers))
        return np.array([layers[0].in_features, *(layer.out_features for layer in layers)], np.intp)

    def has_kernel_for(self, inputs: Tensor) -> bool:
        if not may_use_kernel(inputs) or torch.is_autocast_enabled("cpu"):
            return False
        is_single = inputs.dtype == self.layers[0].weight.dtype == torch.float32
        return is_single and self.sizes.max() <= _MOST_VALUES and self.hidden <= COMPILED_UNITS

    def _apply_to(self, values: Tensor) -> Tensor:
        """Weights of 16 bits round within the network alone."""
        *hidden, last = self.layers
        values = values.to(dtype := cast(nn.Linear, last).weight.dtype)
        for layer in hidden:
            values = nn.functional.silu(layer(values), inplace=not torch.is_grad_enabled())
        return last(values).float() if dtype.itemsize == 2 else last(values)


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(
        context: AutogradContext, rows: Tensor, weights: Tensor, sizes: np.ndarray, keeps: bool
    ) -> Tensor:
        x, context.network = rows.detach().contiguous(), (sizes, weights.detach().numpy())
        y, sums = standalone.perceptron.forward(context.network, x.numpy(), keeps)
        context.save_for_backward(x, torch.from_numpy(sums))
        return torch.from_numpy(y)

    @staticmethod
    @once_differentiable
    def backward(context: AutogradContext, wanted: Tensor) -> tuple[Tensor | None, ...]:
        kept = [tensor.numpy() for tensor in context.saved_tensors]
        follows = context.needs_input_grad[0]
        of_y = wanted.contiguous().numpy()
        gradients = standalone.perceptron.backward(context.network, kept, of_y, follows)
        of_rows, of_weights = map(torch.from_numpy, gradients)
        return of_rows if follows else None, of_weights, None, None
