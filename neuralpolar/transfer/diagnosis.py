"""Why frames fail to decode: a model that does not fit, another tool's convention, or a dropout."""

import torch
from torch import Tensor

from neuralpolar.codes.polar import PolarCode, reencoded
from neuralpolar.codes.transform import ORDERS, reorder
from neuralpolar.decoding.decoder import Decoder, on_tensor_path, variant_of
from neuralpolar.decoding.equalising import equalise
from neuralpolar.devices import moved
from neuralpolar.evaluation.information_rate import misfit
from neuralpolar.models.base import Model
from neuralpolar.models.llr import CERTAIN, LLR
from neuralpolar.tensors import TensorLike, without_autocast
from neuralpolar.transfer.frames import Frames
from neuralpolar.transfer.framing import Framing

# So many outputs in a row are not exactly alike by chance.
_DROPOUT = 8
FIRST_FRAMES, _SPARE_RATE = 32, 0.05
MISFIT, RAW = "the model does not fit this link", ". A raw recording needs preamble=true"


def likely_cause(
    decoder: Decoder, frames: Frames, framing: Framing | None, device: torch.device
) -> str | None:
    """What the first frames show to be wrong: the model, or a convention of the soft values."""
    code, model, receiver = decoder.code, decoder.model, decoder.model.fitted_receiver
    if frames.search:  # it has tried the model on the preamble
        return None
    y = moved(frames.outputs(0, min(FIRST_FRAMES, max(1, 2**16 // code.n))), device)
    frozen = framing.keys(0, len(y))[1] if framing else None
    is_plain = not (model.process or code.wrapping or model.layout.variable_length)
    if not (is_plain and model.provenance and len(y) > 1):
        return _other_convention(decoder, y, frozen)
    if receiver and receiver.rotations > 1:
        return None
    # A model that knows of a poor link promises little, and does no wrong if frames then fail.
    words = code.encode(decoder(y, frozen), frozen)
    warning = misfit(equalise(model, y, code.length), words, code.rate + _SPARE_RATE)
    is_tracked = bool(model.front_end and model.front_end.is_tracked)
    return warning and f"{MISFIT}: {warning}{RAW * is_tracked}"


def starts_a_file(decoder: Decoder, frames: Frames, device: torch.device) -> bool:
    """Whether the first frames pass a file's CRCs, although the target is named like an array."""
    if not decoder.code.k or (framing := Framing(decoder.code)).check_bits < 32:
        return False
    y = moved(frames.outputs(0, FIRST_FRAMES), device)
    framed = variant_of(decoder, framing.code)
    return bool(framed.checked(y, framing.keys(0, len(y))[1]).passed.any())


@torch.no_grad()
@without_autocast()
def _other_convention(decoder: Decoder, y: Tensor, frozen: TensorLike | None) -> str | None:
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
