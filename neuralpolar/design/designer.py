"""Code design: rate every bit channel, by default in a simulation, and keep the best."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from neuralpolar.channels.sources import Source
from neuralpolar.checks import InputError
from neuralpolar.codes.matching import MATCHINGS, mother_length
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.design.bit_channels import default_frames
from neuralpolar.design.candidates import may_gain
from neuralpolar.design.draft import ERRORS_IN_A_TRIAL, Advance, Design, Draft
from neuralpolar.design.request import Request
from neuralpolar.evaluation.error_rates import count_errors
from neuralpolar.evaluation.replay import check_uniform
from neuralpolar.models.base import Model
from neuralpolar.models.shaped import check_points, for_process, symbol_process

_WORTH_INTERLEAVING = 0.7


def design(
    model: Model,
    source: Source,
    request: Request,
    generator: torch.Generator,
    advance: Advance = lambda *_: None,
) -> Design:
    """Design a code for a request, with the rate matching and the interleaver that do best."""
    model, state = fitted_to(model, source, request), generator.get_state()
    is_whole = request.matching or request.n == mother_length(request.n)

    def drafted(interleaver: bool) -> Draft:
        def merit(draft: Draft) -> tuple[int, float]:
            generator.set_state(state)
            size, fer = draft.predicted()
            return size, -fer

        kinds = [request.matching] if is_whole else MATCHINGS
        forms = (replace(request, matching=kind, interleaver=interleaver) for kind in kinds)
        return max((Draft(model, source, form, generator, advance) for form in forms), key=merit)

    if request.interleaver != "auto" or not may_gain(model, source, request, generator):
        return drafted(request.interleaver is True).finished()
    plain, spread = drafted(False), drafted(True)
    return (spread if _gains(plain, spread) else plain).finished()


def _gains(plain: Draft, spread: Draft) -> bool:
    """Whether the code with the interleaver is the better one."""
    (size, fer), (spread_size, spread_fer) = plain.predicted(), spread.predicted()
    if size != spread_size:
        return spread_size > size
    intervals, state = [], plain.generator.get_state()
    frames = int(min(plain.frames, plain.source.frames_available(plain.request.n)))
    for draft in plain, spread:
        draft.generator.set_state(state)
        intervals.append(draft.count(draft.code(draft.ranking[:size]), frames).fer_interval)
    (low, high), (spread_low, spread_high) = intervals
    if spread_high < low or high < spread_low:
        return spread_high < low
    # Too few errors to tell. A plain code rests on where the recorded fades happened to fall.
    receiver = plain.model.fitted_receiver
    return bool(receiver and receiver.follows_fading) or spread_fer < _WORTH_INTERLEAVING * fer


def fitted_to(model: Model, source: Source, request: Request) -> Model:
    """The model that a request is designed for. It keeps to the law of recorded symbols."""
    shaped = for_process(model, symbol_process(model))
    try:
        request.check_suits(shaped)
    except InputError as error:
        why = "the recorded symbols are not uniform, so the code must be shaped, but "
        raise InputError(why * (shaped is not model) + str(error)) from None
    check_points(model, shaped.process, "no shaping can keep to it; record 2^m points")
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
    count = count_errors(
        decoder,
        source,
        generator,
        frames,
        ERRORS_IN_A_TRIAL // (1 if design.list_size > 1 else 4),
        True,
    )
    return replace(design, check=count)
