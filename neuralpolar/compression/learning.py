"""Learning a binary source with memory from its samples."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.inputs import MAX_STATES
from neuralpolar.checks import InputError, whole_number
from neuralpolar.compression.source import SymbolSource
from neuralpolar.models.neural_trellis import NeuralTrellis
from neuralpolar.models.trellis import log_probability
from neuralpolar.seeds import borrowed_globals
from neuralpolar.tensors import TensorLike, as_bits

_WINDOWS, _WINDOW_BITS = 64, 256
_PIECES, _PIECE_BYTES = 64, 2**14
_LEARNING_RATE = 0.05
# Two starts train side by side. States that tend to stay find bursts at once, where even ones rest
# on a plateau; the even ones are better at patterns that change with every bit.
_STICKINESS = 0.0, 2.0


def learn_source(
    bits: TensorLike,
    states: int = 4,
    steps: int = 400,
    generator: torch.Generator | None = None,
    advance: Callable[[int, int], None] | None = None,
) -> SymbolSource:
    """Train a `NeuralTrellis` without side information on windows of a sequence of bits.

    Its section is then the same at every position, and is returned as a table. So only that table
    has to reach the other end, and no network runs when compressing.

    Args:
        bits: ``[length]``, or ``[sequences, length]``.
        states: The hidden states. Spare ones keep training out of local optima.
    """
    rows = torch.atleast_2d(as_bits("bits", bits)).flatten(0, -2).cpu()
    if not rows.numel():
        raise InputError("bits is empty, so there is nothing to learn from")
    states, steps = whole_number("states", states, 1, MAX_STATES), whole_number("steps", steps, 1)
    generator = generator or torch.Generator().manual_seed(0)
    windows, nothing = rows.unfold(1, min(_WINDOW_BITS, rows.shape[1]), 1), torch.zeros(1, 1)
    with borrowed_globals(generator), torch.enable_grad():
        models = [_started(states, stickiness) for stickiness in _STICKINESS]
        optimizer = torch.optim.Adam(torch.nn.ModuleList(models).parameters())
        recent = torch.zeros(len(models))
        for step in range(steps):
            row, start = (torch.randint(size, (_WINDOWS,)) for size in windows.shape[:2])
            x = windows[row, start].repeat(len(models), 1)
            sections = torch.cat([model.embed(nothing) for model in models])
            sections = sections.repeat_interleave(_WINDOWS, 0).expand(*x.shape, -1, -1, -1)
            losses = -log_probability(sections, x).view(len(models), -1).mean(1)
            optimizer.param_groups[0]["lr"] = _LEARNING_RATE * min(1, 2 - 2 * step / steps)
            optimizer.zero_grad()
            losses.sum().backward()
            optimizer.step()
            recent = 0.9 * recent + losses.detach()
            if advance:
                advance(step + 1, steps)
    best = models[int(recent.argmin())]
    return SymbolSource(_as_chain(best.embed(nothing, wide=True)[0, 0].detach()))


def learn_from_file(file: Path, *options: Any) -> SymbolSource | None:
    """`learn_source` on pieces that are spread evenly over a file. None if it is empty."""
    if not (size := file.stat().st_size):
        return None
    content, length = np.memmap(file, np.uint8, "r"), min(size, _PIECE_BYTES)
    starts = np.linspace(0, size - length, min(_PIECES, -(-size // length)), dtype=np.int64)
    pieces = [content[start : start + length] for start in starts]
    return learn_source(np.unpackbits(pieces, axis=1), *options)


@torch.no_grad()
def _started(states: int, stickiness: float) -> NeuralTrellis:
    model = NeuralTrellis(states, window=0, hidden=8, layers=1)
    *_, bias = model.reader.parameters()
    bias.add_(stickiness * (torch.eye(states) + torch.randn(2, states, states) / 2).flatten())
    return model


def _as_chain(section: Tensor) -> Tensor:
    """P(bit, next state | state): each branch is weighted by all that can follow it."""
    future = section.sum(0)
    for _ in range(30):
        future = future @ future
        future = (future / future.max()).clamp(min=1e-150)
    table = section.transpose(0, 1) * future.sum(1)
    return table / table.sum((1, 2), keepdim=True)
