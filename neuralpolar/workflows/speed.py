"""How fast a model decodes, in a trial of about a second."""

import torch

from neuralpolar.channels.sources import Source
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.decoding.shaped_code import ShapedCode
from neuralpolar.design.constructions import reed_muller
from neuralpolar.devices import frames_in_a_batch, now
from neuralpolar.models.base import Model, frames_at_once

_MOST_FRAMES, _FLOATS = 1024, 2**24


def frames_per_second(model: Model, source: Source, n: int, generator: torch.Generator) -> float:
    """From outputs to messages, for a code of rate 1/2 and without a list."""
    bits = reed_muller(n)[: n // 2]
    code = ShapedCode(n, bits, model.process) if model.process else PolarCode(n, bits)
    frames = min(max(_FLOATS // (n * model.width), 16), _MOST_FRAMES)
    if generator.device.type != "cpu":
        frames = max(
            1,
            min(frames_at_once(model, n, generator.device), frames_in_a_batch(n, generator.device)),
        )
    decoder, y = Decoder(code, model), source.draw(frames, n, generator).y
    decoder(y[:1])  # planning and compiling are no part of the speed
    start = now(y.device)
    decoder(y)
    return frames / (now(y.device) - start)
