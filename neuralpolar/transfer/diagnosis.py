"""Why frames fail to decode: another tool's convention for soft values, or a dropout."""

import torch
from torch import Tensor

from neuralpolar.codes.polar import PolarCode, reencoded
from neuralpolar.codes.transform import ORDERS, reorder
from neuralpolar.decoding.decoder import Decoder, on_tensor_path, variant_of
from neuralpolar.models.base import Model
from neuralpolar.models.llr import CERTAIN, LLR
from neuralpolar.tensors import TensorLike, without_autocast

# So many outputs in a row are not exactly alike by chance.
_DROPOUT = 8


@torch.no_grad()
@without_autocast()
def other_convention(decoder: Decoder, y: Tensor, frozen: TensorLike | None = None) -> str | None:
    """What to set, if these frames decode far better with the other sign or bit order.

    Mostly only a CRC shows the sign, since the inverse of a codeword is a codeword too.
    """
    code, model = decoder.code, decoder.model
    is_noisy = code.wrapping and code.wrapping.has_noise  # its words cannot be made again
    if type(model) is not LLR or not code.k or (is_noisy and not code.crc):
        return None
    plain = variant_of(decoder, code, LLR(process=model.process), list_size=1, adaptive=False)
    plain = on_tensor_path(plain)
    logits = model.channel_logits(y, False)[:, : code.length].clamp(-CERTAIN, CERTAIN)

    def tried(values: Tensor) -> tuple[int, int]:
        """The frames that pass the CRC, and the signs that the decoded words contradict."""
        decoded = plain.checked(values, frozen)
        words = reencoded(code, decoded.message, frozen)
        return int(decoded.passed.sum()), int((values * (2 * words - 1) < 0).sum())

    passed, against = tried(logits)
    if code.crc and 2 * passed > len(y):
        return None
    other = ORDERS[1 - ORDERS.index(code.order)]
    sign = f"positive_means={1 - model.positive_means}"
    sign = sign if model.channel is None else "the opposite sign in y"
    trials = [(sign, -logits)]
    if type(code) is PolarCode and not (code.wrapping or code.matching):
        permuted = reorder(logits.T, "bit_reversed").T
        trials = [(f"code.order={other}", permuted), *trials]
        trials.append((f"{sign} and code.order={other}", -permuted))
    for advice, values in trials:
        now_passed, now_against = tried(values)
        if code.crc and 2 * now_passed > len(y) and (now_passed - passed) * code.crc.length >= 11:
            return f"the frames pass their CRC with {advice}"
        if not code.crc and against - now_against > 4 * (against + now_against) ** 0.5:
            return f"the frames fit the frozen bits far better with {advice}"
    return None


def has_dropout(model: Model, y: Tensor) -> Tensor:
    """Whether each row of noisy outputs has a run of one value, such as zeros for lost ones."""
    is_noisy = not (model.alphabet_size or model.layout.variable_length)
    if not is_noisy or (type(model) is LLR and model.channel is None) or y.shape[1] <= _DROPOUT:
        return torch.zeros(len(y), dtype=torch.bool, device=y.device)
    is_same = (y[:, 1:] == y[:, :-1]).reshape(len(y), y.shape[1] - 1, -1).all(2)
    runs = is_same.unfold(1, _DROPOUT - 1, 1).all(2)
    # Discrete and clipped outputs often repeat outside such runs too.
    starts = (is_same[:, 1:] & ~is_same[:, :-1]).sum()
    return runs.any(1) & (100 * starts < (~is_same).sum())
