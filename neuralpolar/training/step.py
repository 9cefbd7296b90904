"""The one training step: its samples, and a loss that already knows its gradient.

Whoever calls it runs the backward pass and the optimiser as usual, so Lightning's callbacks, its
accumulation and DDP see an ordinary loss.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from neuralpolar.channels.base import PADDING
from neuralpolar.channels.sources import Samples, Source
from neuralpolar.models.base import Model, check_values
from neuralpolar.modes import in_mode
from neuralpolar.seeds import Purpose, stream
from neuralpolar.training import graphs
from neuralpolar.training.settings import Settings
from neuralpolar.training.tiles import with_gradients

Loss = Callable[[Model, Samples], Tensor]
_STEPS_IN_A_DRAW, _BITS_IN_A_DRAW = 20, 2**22


class Step:
    """Draws a step's samples and gives their loss. A GPU draws for many steps, and replays a graph.

    Args:
        model: The model as it is walked on these samples.
        seed: Fixes a GPU's samples, with the step's number and its `place`.
    """

    def __init__(self, model: Model, source: Source, settings: Settings, seed: int) -> None:
        self.model, self.source, self.settings, self.seed = model, source, settings, seed
        fitting = _BITS_IN_A_DRAW // (settings.batch_size * settings.n)
        self.steps = min(max(1, fitting), _STEPS_IN_A_DRAW)
        self._drawn: dict[tuple[int, ...], tuple[int, Samples]] = {}
        self._measured: _Measured | None = None

    def __call__(self, loss: Loss, generator: torch.Generator, number: int, *place: int) -> Tensor:
        """The loss of step `number`. `place` tells its batches apart. The CPU uses `generator`."""
        settings, device = self.settings, generator.device
        if self.model.layout.clustered:  # they are aligned on the host, so no graph can hold them
            n = self.source.training_block(settings.n)
            return loss(self.model, _thinned(self.source.draw(settings.batch_size, n, generator)))
        if device.type == "cpu":
            samples = self.source.draw(settings.batch_size, settings.n, generator)
        else:
            samples = self._samples(device, number, place)
        # A loss scaler must act before the backward pass, so a caller's own autocast goes without.
        if device.type not in graphs.CAPTURES or torch.is_autocast_enabled("cuda"):
            return loss(self.model, samples)
        if not self._measured or self._measured.loss != loss:
            self._measured = _Measured(self.model, loss, _is_mixed(settings, device))
        inputs = samples.x, samples.y, *([] if samples.law is None else [samples.law])
        trained = list(self._measured.trained.values())
        return with_gradients(self._measured.replayed(*inputs), trained)

    def _samples(self, device: torch.device, number: int, place: tuple[int, ...]) -> Samples:
        """A GPU's samples for a step. A resumed run draws the same, whichever step it starts at."""
        size, (draw, index) = self.settings.batch_size, divmod(number, self.steps)
        if self._drawn.get(place, (None,))[0] != draw:
            generator = stream(self.seed, Purpose.TRAINING, device, draw, *place)
            with self.source.seeded_by(generator):
                drawn = self.source.draw(self.steps * size, self.settings.n, generator)
            self._drawn[place] = draw, self._evened(drawn)
        drawn, rows = self._drawn[place][1], slice(index * size, (index + 1) * size)
        return Samples(drawn.x[rows], drawn.y[rows], drawn.law)

    def _evened(self, samples: Samples) -> Samples:
        """Pad words of variable length to a width that seldom changes."""
        if not self.model.layout.variable_length:
            return samples
        check_values(self.model, samples.y)
        spare = -samples.y.shape[1] % (2 * self.settings.n)
        return Samples(samples.x, pad(samples.y, (0, spare), value=PADDING), samples.law)


def _thinned(samples: Samples) -> Samples:
    """Drop reads, evenly on a log scale from one to all, so that a model learns every number."""
    (frames, reads, _), device = samples.y.shape, samples.y.device
    kept = (reads + 1) ** ((torch.arange(frames, device=device) + 0.5) / frames)
    is_dropped = torch.arange(1, reads + 1, device=device) > kept[:, None]
    return Samples(samples.x, samples.y.masked_fill(is_dropped[..., None], PADDING))


def _is_mixed(settings: Settings, device: torch.device) -> bool:
    has_bfloat16 = device.type == "cuda" and torch.cuda.get_device_capability(device) >= (8, 0)
    return settings.mixed_precision and has_bfloat16


class _Measured(nn.Module):
    """A loss and its gradient, as a function that a graph can hold."""

    def __init__(self, model: Model, loss: Loss, is_mixed: bool) -> None:
        super().__init__()
        self.model, self.loss, self.is_mixed = model, loss, is_mixed
        self.trained = {name: w for name, w in self.named_parameters() if w.requires_grad}
        weights = [*self.parameters(), *self.buffers()]
        self.replayed = graphs.Replayed(self._with_gradient, "the training step", weights)

    def forward(self, samples: Samples) -> Tensor:
        if not self.is_mixed:
            return self.loss(self.model, samples)
        with torch.autocast("cuda", torch.bfloat16, cache_enabled=False):
            return self.loss(self.model, samples)

    @torch.enable_grad()
    @in_mode(checks=False)
    def _with_gradient(self, *inputs: Tensor) -> Sequence[Tensor]:
        # Autograd ties a weight to the stream of its first use, which a capture must not touch.
        aliases = {name: w.detach().requires_grad_() for name, w in self.trained.items()}
        loss = torch.func.functional_call(self, aliases, Samples(*inputs))
        gradients = torch.autograd.grad(loss, list(aliases.values()), materialize_grads=True)
        return loss.detach(), *gradients
