"""A logit for each sent bit, from outputs or from a recording."""

from torch import Tensor

from neuralpolar.decoding import equalising
from neuralpolar.models.base import Model, check_model
from neuralpolar.tensors import TensorLike
from neuralpolar.training.link import Recording, as_link


def equalise(model: Model, y: TensorLike | Recording, n: int | None = None) -> Tensor:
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
    if isinstance(y, Tensor) or not isinstance(y, Recording):
        return equalising.equalise(model, y, n)
    return as_link(y).logits(model)
