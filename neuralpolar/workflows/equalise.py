"""A logit for each sent bit, from outputs or from a recording."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.decoding import equalising
from neuralpolar.links.adaptation import adapted
from neuralpolar.links.capture import Capture, aligned_for
from neuralpolar.models.base import Model, check_model
from neuralpolar.training.link import as_link


def equalise(model: Model, y: Any, n: int | None = None) -> Tensor:
    """The logit of each sent bit, log P(1) / P(0), given y and no code.

    Use it to put a model in front of a decoder of your own, such as one for an LDPC code. A trellis
    runs the BCJR algorithm. The result is differentiable in y.

    Args:
        model: Any model.
        y: Outputs ``[..., symbols]`` of any length, in the form that the model takes. Or a
            `Capture`, which goes through the model's front end, or through a new receiver if
            the link has changed.
        n: The bits that were sent. Only a channel that deletes or inserts needs it.

    Returns:
        Logits ``[..., bits]``. For a `Capture` there is one for each bit of x, and it is 0 where
        the recording lacks that symbol.

    Examples:
        >>> model = npl.models.analytic(npl.channels.AWGN(noise_var=0.5))
        >>> npl.equalise(model, [1.0, -0.5, 0.25]).tolist()
        [-4.0, 2.0, -1.0]
    """
    check_model(model)
    if not isinstance(y, Capture):
        return equalising.equalise(model, y, n)
    aligned = aligned_for(y, model := adapted(model, as_link(y)))
    found = equalising.equalise(model, aligned.y).view(len(aligned.y), -1)
    heard, count = np.flatnonzero(aligned.is_heard), len(aligned.pattern.labels)
    places, firsts = np.unique(aligned.numbers[heard] % count, return_index=True)
    logits = found.new_zeros(count, found.shape[1])
    logits[torch.from_numpy(places)] = found[torch.from_numpy(heard[firsts])]
    return logits[torch.arange(len(aligned.sent.labels)) % count].flatten()
