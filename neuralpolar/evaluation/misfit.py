"""Noticing that a learned model is far surer of the sent bits than it is right."""

import math

from torch import Tensor
from torch.nn.functional import softplus

from neuralpolar.backends.tensor.sweep import against

RETRAIN = "train it on this link, as by npl.train(link, model)"
# A model that overrates its logits by this many bits a bit loses much of its code's gain.
_OVERRATED = 0.06


def misfit(logits: Tensor, bits: Tensor, least: float = 0) -> str | None:
    """A warning if logits ``[frames, n]`` are far too sure, and promise `least` or more."""
    logits = logits.clamp(-30, 30)
    lost = softplus(against(logits, bits)).mean(1) / math.log(2)
    expected = (softplus(logits) - logits * logits.sigmoid()).mean(1) / math.log(2)
    excess = lost - expected
    if (
        1 - expected.mean() < least
        or not excess.mean() > _OVERRATED + 2 * excess.std() / len(excess) ** 0.5
    ):
        return None
    return (
        f"its logits promise {1 - expected.mean():.2f} bits per bit and deliver "
        f"{1 - lost.mean():.2f}; {RETRAIN}"
    )
