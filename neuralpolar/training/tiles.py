"""How training uses the CPU.

A step is hundreds of small operations. PyTorch's threads gain little on those, and beside a busy
process they wait for each other at every one. So each operation gets one thread. A large step is
cut into tiles of frames that stay in the cache, and threads take whole tiles. The tiles follow from
the step's size alone, so the result does not depend on the number of threads.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial

import torch
from torch import Tensor

from neuralpolar.channels.sources import Samples
from neuralpolar.devices import side_by_side, using_threads
from neuralpolar.models import NSC, Model, NeuralTrellis
from neuralpolar.modes import current_mode, in_mode
from neuralpolar.tensors import AutogradContext
from neuralpolar.training.losses import batch_loss

# With fewer multiplications in a tile, Python would take most of its time.
_PRODUCTS_IN_A_TILE = 2**29


def given_threads() -> int:
    """The number of CPU threads that there were before `training_mode`."""
    return current_mode().threads or torch.get_num_threads()


@contextmanager
def training_mode() -> Iterator[None]:
    """One thread for each operation, and kernels wherever there are some."""
    with in_mode(threads=given_threads(), model_kernels=True), using_threads(1):
        yield


def all_threads() -> AbstractContextManager[None]:
    return using_threads(given_threads())


def step_loss(model: Model, samples: Samples, teacher: Model | None = None) -> Tensor:
    """`batch_loss`, in tiles if the step is large."""
    weights = [weights for weights in model.parameters() if weights.requires_grad]
    with training_mode():
        if (count := _tile_count(model, samples)) < 2 or not torch.is_grad_enabled():
            return batch_loss(model, samples, teacher)
        pairs = zip(samples.x.tensor_split(count), samples.y.tensor_split(count), strict=True)
        tiles = [Samples(x, y, samples.law) for x, y in pairs]
        measure = partial(_measured, model, teacher, weights, len(samples.x))
        total, *others = side_by_side(measure, tiles, given_threads())
        for other in others:
            total = list(map(torch.add, total, other))
        return with_gradients(total, weights)


def _tile_count(model: Model, samples: Samples) -> int:
    """The tiles to cut a step into. Only our own models are known to treat their frames apart."""
    is_cast = torch.is_autocast_enabled("cpu")
    is_plain = samples.y.is_cpu and not (samples.y.requires_grad or is_cast)
    if type(model) not in (NSC, NeuralTrellis) or not is_plain:
        return 1
    frames, n = samples.x.shape
    products = frames * n * sum(weights.numel() for weights in model.parameters())
    depths = n.bit_length() if type(model) is NSC else 1
    return min(frames, products * depths // _PRODUCTS_IN_A_TILE)


def _measured(
    model: Model, teacher: Model | None, weights: Sequence[Tensor], frames: int, tile: Samples
) -> list[Tensor]:
    """The tile's share of the loss and of each gradient, so that none of its values are kept."""
    with torch.enable_grad(), in_mode(model_kernels=True):
        loss = batch_loss(model, tile, teacher) * (len(tile.x) / frames)
        return [loss.detach(), *torch.autograd.grad(loss, weights, materialize_grads=True)]


def with_gradients(measured: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    """From a loss followed by each weight's gradient, to a loss for which autograd finds those."""
    return _Known.apply(measured, *weights)


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(context: AutogradContext, measured: Sequence[Tensor], *_: Tensor) -> Tensor:
        loss, *context.gradients = measured
        return loss.clone()

    @staticmethod
    def backward(context: AutogradContext, scale: Tensor) -> tuple[Tensor | None, ...]:
        return None, *torch._foreach_mul(context.gradients, scale)
