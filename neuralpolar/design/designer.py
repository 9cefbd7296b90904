"""Code design: rate every bit channel, by default in a simulation, and keep the best."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch

from neuralpolar.channels.sources import Source
from neuralpolar.checks import Config, InputError
from neuralpolar.codes.matching import MATCHINGS, mother_length
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.decoding.shaped_code import ShapedCode
from neuralpolar.design.bit_channels import default_frames
from neuralpolar.design.candidates import may_gain
from neuralpolar.design.constellation import levels_to_try
from neuralpolar.design.draft import ERRORS_IN_A_TRIAL, Advance, Design, Draft
from neuralpolar.design.lists import CONVOLUTION
from neuralpolar.design.multilevel import LevelDraft
from neuralpolar.design.request import Request
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.evaluation.error_rates import count_errors
from neuralpolar.evaluation.replay import check_uniform
from neuralpolar.models.base import Model
from neuralpolar.models.levels import Levels
from neuralpolar.models.shaped import check_points, for_process, symbol_process

_WORTH_A_CHANGE = 0.7


def design(
    model: Model,
    source: Source,
    request: Request,
    generator: torch.Generator,
    advance: Advance = lambda *_: None,
) -> Design:
    """Design a code for a request, in the form that does best."""
    request.check_suits(model)
    (first, *others), state = levels_to_try(model, source, request), generator.get_state()
    model = model if first else _for_plain_words(model, source, request)

    def merit(draft: Draft) -> tuple[int, float]:
        generator.set_state(state)
        size, fer = draft.predicted()
        return size if request.target_fer else 0, -fer

    def drafted(levels: Levels | None, interleaver: bool, matching: str | None) -> Draft:
        """The draft with that rate matching, or else with the best."""
        count = request.n // (levels.depth if levels else 1)
        form: Config = {"interleaver": interleaver}
        if levels and any(levels.costs) and request.list_size > 1:  # the shaping depends on it
            form["convolution"] = request.convolution or CONVOLUTION
        # A level has no memory, so the order in time makes no difference to it.
        kinds = MATCHINGS[: 2 if levels else None]
        is_fixed = matching or count == mother_length(count)
        make = partial(LevelDraft, levels=levels) if levels else Draft
        tried = [matching] if is_fixed else kinds
        forms = (replace(request, matching=kind, **form) for kind in tried)
        return max((make(model, source, form, generator, advance) for form in forms), key=merit)

    may_spread = request.interleaver == "auto" and may_gain(model, source, request, generator)
    draft = drafted(first, request.interleaver is True, request.matching)
    if may_spread:
        spread = drafted(first, True, request.matching)
        draft = spread if _gains(draft, spread, model.fitted_receiver) else draft
    for levels in others:
        form = draft.request if request.mean_power else request
        rival = drafted(levels, draft.request.interleaver is True, form.matching)
        if not (merit(rival) > merit(draft) if request.mean_power else _gains(draft, rival, None)):
            break
        draft = rival
    return draft.finished()


def _gains(plain: Draft, other: Draft, receiver: Receiver | None) -> bool:
    """Whether the other form of code, which is interleaved if a receiver is given, is better."""
    (size, fer), (other_size, other_fer) = plain.predicted(), other.predicted()
    if size != other_size:
        return other_size > size
    intervals, state = [], plain.generator.get_state()
    frames = int(min(plain.frames, plain.source.frames_available(plain.request.n)))
    for draft in plain, other:
        draft.generator.set_state(state)
        intervals.append(draft.count(draft.code(draft.ranking[:size]), frames).fer_interval)
    (low, high), (other_low, other_high) = intervals
    if other_high < low or high < other_low:
        return other_high < low
    # Too few errors to tell. A plain code rests on where the recorded fades happened to fall.
    return bool(receiver and receiver.follows_fading) or other_fer < _WORTH_A_CHANGE * fer


def _for_plain_words(model: Model, source: Source, request: Request) -> Model:
    """The model for a code without levels. It keeps to the law of recorded symbols."""
    shaped = for_process(model, symbol_process(model))
    try:
        request.check_suits(shaped)
    except InputError as error:
        why = "the recorded symbols are not uniform, so the code must be shaped, but "
        raise InputError(why * (shaped is not model) + str(error)) from None
    words = ShapedCode(1, [], shaped.process) if shaped.process else request.empty()
    check_points(model, words, "no shaping can keep to it; record 2^m points")
    if not shaped.process:
        check_uniform(source, "train a model with an equaliser on them")
    return shaped


def search(
    model: Model,
    source: Source,
    requests: Sequence[Request],
    generator: torch.Generator,
    advance: Advance,
) -> list[Design]:
    """Design each request and decode with it. The code with the lowest FER comes first."""
    if len(requests) == 1:
        return [design(model, source, requests[0], generator, advance)]
    designs: list[Design] = []
    for request in requests:
        advance(len(designs), len(requests))
        candidate = design(model, source, request, generator)
        decoder = Decoder(candidate.code, model, request.list_size)
        frames = request.frames or default_frames(model, request.n)
        trial = count_errors(decoder, source, generator, frames, 2 * ERRORS_IN_A_TRIAL)
        designs.append(replace(candidate, trial=trial))
    return sorted(designs, key=lambda tried: (tried.predicted_fer, tried.code.length))


def with_counted_errors(
    design: Design, model: Model, source: Source, frames: int | None, generator: torch.Generator
) -> Design:
    """Count a design's errors on new frames, since a prediction can be off severalfold."""
    frames = frames or default_frames(model, design.code.n)
    is_cheap = not model.has_memory and model.width == 1 and design.list_size == 1
    frames = 8 * frames if is_cheap else -(-frames // max(design.list_size // 8, 1))
    decoder = Decoder(design.code, model, design.list_size)
    if not source.frames_available(design.code.n):
        return design
    errors = ERRORS_IN_A_TRIAL // (1 if design.list_size > 1 else 4)
    return replace(design, check=count_errors(decoder, source, generator, frames, errors, True))
