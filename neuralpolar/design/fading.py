"""What a design must heed on a link that fades."""

import torch
from torch.nn.functional import softplus

from neuralpolar.backends.tensor.sweep import against
from neuralpolar.channels.sources import Source
from neuralpolar.codes.polar import placement_of
from neuralpolar.decoding.equalising import equalise
from neuralpolar.design.request import Request
from neuralpolar.models.base import Model

_BITS, _RUN = 2**16, 32
# The variance of a run's loss, against that of as many independent bits, at which errors cluster.
_CLUSTERED = 1.5


@torch.no_grad()
def may_gain(model: Model, source: Source, request: Request, generator: torch.Generator) -> bool:
    """Whether an interleaver is worth a trial: the model gives logits, and poor ones cluster."""
    is_usual = request.order == "bit_reversed" and request.method == "monte_carlo"
    is_special = request.systematic or request.wrapping or model.process or source.symmetric
    if is_special or not is_usual or request.n < 2 * _RUN or model.layout.variable_length:
        return False
    if (receiver := model.fitted_receiver) and receiver.follows_fading:
        return True
    if model.has_memory:
        return False
    drawn = source.draw(max(2, _BITS // request.n), request.n, generator)
    nats = softplus(against(equalise(model, drawn.y, request.n), drawn.x)).clamp(max=3)
    runs = nats.unfold(1, _RUN, _RUN)
    return bool(runs.sum(2).var() > _CLUSTERED * _RUN * nats.var())


def sign_marker(model: Model, request: Request) -> int:
    """The bit of u to freeze so that no codeword's inverse is one too, or -1 if there is no need.

    Without pilots, y fits both equally well. A CRC tells them apart by itself.
    """
    receiver = model.fitted_receiver
    if request.crc or not receiver or receiver.rotations == 1:
        return -1
    code = request.empty()
    u = code.split(torch.ones(code.n))[1]
    return int(placement_of(code, u.device).frozen_set[u.nonzero()[-1, 0]])
