"""The frames of a simulation, or of a recording."""

from collections.abc import Iterable
from typing import cast

import torch
from torch import Tensor

from neuralpolar.backends import choice
from neuralpolar.backends.interface import Frames, Sampler
from neuralpolar.backends.kernels import standalone
from neuralpolar.channels.base import PADDING
from neuralpolar.channels.sources import Simulation, Source
from neuralpolar.codes.polar import PolarCode
from neuralpolar.devices import CPU, frames_in_a_draw
from neuralpolar.seeds import Purpose, offspring, random_bits, stream
from neuralpolar.tensors import is_bulk


def sampler_for(
    code: PolarCode, source: Source, generator: torch.Generator, own_frozen_values: bool
) -> Sampler:
    """What draws a simulation's frames. A seed gives the same ones to every back end."""
    if not isinstance(source, Simulation):
        return _TensorSampler(code, source, generator, is_coset=True)
    is_coset = not (own_frozen_values or code.is_shaped or code.segment)
    has_parts = code.segment and code.segment.k != code.k
    is_plain = isinstance(code, PolarCode) and not (has_parts or code.wrapping or code.process)
    channel = source.simulator if is_plain and code.depth == 1 and not source.process else None
    kernel = None if channel is None else choice.sampler(code, channel, is_coset, generator)
    return kernel or _TensorSampler(code, source, generator, is_coset)


class _TensorSampler:
    """A `Sampler` for any code and source."""

    backend = "torch"

    def __init__(
        self, code: PolarCode, source: Source, generator: torch.Generator, is_coset: bool
    ) -> None:
        self.code, self.source, self.generator, self.is_coset = code, source, generator, is_coset
        self.is_on_host = generator.device.type == "cpu"
        self.seed = 0 if self.is_on_host else offspring(generator, CPU).initial_seed()

    def draw(self, first: int, frames: int) -> Frames:
        """On a GPU, in draws of a fixed size. The encoder still takes all of them at once."""
        code, source, generator = self.code, self.source, self.generator
        step = frames if self.is_on_host else frames_in_a_draw(code.length)
        sizes = {first + start: min(step, frames - start) for start in range(0, frames, step)}
        if self.is_coset:
            drawn = [source.distinct(*draw, code.n, generator) for draw in sizes.items()]
            x = joined([samples.x for samples in drawn])
            y = joined([samples.y for samples in drawn])
            return Frames(*code.split(x), y)
        message = joined([self._message(*draw) for draw in sizes.items()])
        words: Iterable[Tensor]
        if code.wrapping and code.wrapping.has_noise:
            words = (code.encode(part, generator=generator) for part in message.split(step))
        else:
            words = code.encode(message).split(step)
        outputs = [cast(Simulation, source).send(x, generator) for x in words]
        return Frames(message, None, joined(outputs))

    def _message(self, first: int, frames: int) -> Tensor:
        generator, device = self.generator, self.generator.device
        if not self.is_on_host:  # so that the noise does not depend on how many draws are joined
            generator = stream(self.seed, Purpose.TEST, device, first)
        return random_bits((frames, self.code.k), generator, device)

    def errors(self, decoded: Tensor, sent: Tensor) -> Tensor:
        if is_bulk(sent):
            arrays = decoded.contiguous().numpy(), sent.contiguous().numpy()
            return torch.tensor(standalone.coding.differences(*arrays))
        counts = (decoded != sent).sum(1)
        return torch.stack([(counts > 0).sum(), counts.sum()])


def joined(parts: list[Tensor]) -> Tensor:
    """Concatenate draws, and pad words of variable length to one width."""
    if len(parts) == 1:
        return parts[0]
    width = max(part.shape[-1] for part in parts)
    gaps = [width - part.shape[-1] for part in parts]
    pad = torch.nn.functional.pad
    pairs = zip(parts, gaps, strict=True)
    return torch.cat([pad(part, (0, gap), value=PADDING) if gap else part for part, gap in pairs])
