"""Code design: rate every bit channel, by default in a simulation, and keep the best."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import torch

from neuralpolar.channels.sources import Resampled, Source
from neuralpolar.checks import Config, InputError
from neuralpolar.codes.matching import MATCHINGS, matching_for, mother_length
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.wrapping import restart
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.decoding.equalising import bitwise
from neuralpolar.design import candidates, constructions
from neuralpolar.design.bit_channels import BitChannels, default_frames, measure_bit_channels
from neuralpolar.design.candidates import may_gain, sign_marker
from neuralpolar.design.request import Request
from neuralpolar.design.targets import largest_size
from neuralpolar.evaluation.error_rates import ErrorCount, count_errors
from neuralpolar.evaluation.replay import check_uniform
from neuralpolar.models.base import Model
from neuralpolar.models.exact import prior_of
from neuralpolar.models.shaped import check_points, for_process, symbol_process

_ERRORS_IN_A_TRIAL = 200
_FEWEST_ERRORS = 5
_INTERLEAVER, _WORTH_INTERLEAVING = 0, 0.7


@dataclass(frozen=True, repr=False)
class Design:
    """A code and the measurements behind it.

    Attributes:
        code: The code.
        predicted_fer (float): Its frame error rate, with the list that it was designed for.
        information (numpy.ndarray): What y tells of each u_i, in bits.
        ranking: The indices of u, best first.
        prior: For a shaped code, the bit channels without y.
        trial: The errors of this code, if several were tried.
        check: Its errors on further frames, which had no part in choosing it.
    """

    code: PolarCode
    bit_channels: BitChannels
    ranking: np.ndarray
    prior: BitChannels | None = None
    trial: ErrorCount | None = None
    list_size: int = 1
    check: ErrorCount | None = None

    @property
    def fer_interval(self) -> tuple[float, float]:
        """The 95 % interval of the frame error rate, from decoding frames with the code."""
        return self.check.fer_interval if self.check else (0.0, 1.0)

    @property
    def is_extrapolated(self) -> bool:
        """Whether too few of those failed to bear `predicted_fer` out."""
        return not self.check or self.check.frame_errors < _FEWEST_ERRORS

    @property
    def information(self) -> np.ndarray:
        """What y tells of each u_i, in bits."""
        return self.bit_channels.information - (self.prior.information if self.prior else 0)

    @property
    def predicted_fer(self) -> float:
        if self.trial:
            return self.trial.fer
        return float(self.bit_channels.frame_error_rates(self.ranking)[len(self.code.info_set)])

    @property
    def forecast(self) -> str:
        decoding = "without a list" if self.list_size == 1 else f"with a list of {self.list_size}"
        text = f"predicted FER {self.predicted_fer:.2g} {decoding}"
        text += " (extrapolated)" * self.is_extrapolated
        if self.check:
            counts = f"{self.check.frame_errors} errors in {self.check.frames} frames"
            text += "; {} put it between {:.2g} and {:.2g}".format(counts, *self.fer_interval)
        return text

    def __repr__(self) -> str:
        code = self.code
        sent = f" ({code.wrapping}: {code.length} bits are sent)" if code.wrapping else ""
        sent += f" (matching={code.matching}, from {code.mother_length})" * bool(code.matching)
        sent += ", interleaved" * (code.interleaver is not None)
        return f"N = {code.n}, K = {code.k}, rate {code.rate:.4f}{sent}: {self.forecast}"


def design(
    model: Model,
    source: Source,
    request: Request,
    generator: torch.Generator,
    advance: Callable[[int, int], None] | None = None,
) -> Design:
    """Design a code for a request, with an interleaver if that lowers its error rate."""
    model = fitted_to(model, source, request)

    def designed(interleaver: bool) -> Design:
        generator.set_state(state)
        variant = replace(request, interleaver=interleaver)
        judge = bitwise(model) if interleaver else model
        return _design_best_matching(judge, source, variant, generator, advance)

    state = generator.get_state()
    if request.interleaver != "auto" or not may_gain(model, source, request, generator):
        return designed(request.interleaver is True)
    plain, spread = designed(False), designed(True)
    if plain.code.k != spread.code.k:
        return max(plain, spread, key=lambda design: design.code.k)
    frames, state = request.frames or default_frames(model, request.n), generator.get_state()
    counts = []
    for candidate in plain, spread:
        generator.set_state(state)
        decoder = Decoder(candidate.code, model, request.list_size)
        trial = partial(count_errors, decoder, source, generator, frames, _ERRORS_IN_A_TRIAL)
        counts.append(candidate.trial or trial())
    (low, high), (spread_low, spread_high) = (count.fer_interval for count in counts)
    if spread_high < low or high < spread_low:
        return spread if spread_high < low else plain
    if (receiver := model.fitted_receiver) and receiver.follows_fading:
        return spread  # the other code rests on where these fades happened to fall
    # Too few errors to tell, so the bit channels decide.
    forecasts = [tried.bit_channels.frame_error_rates(tried.ranking) for tried in (plain, spread)]
    size = len(plain.code.info_set)
    return spread if forecasts[1][size] < _WORTH_INTERLEAVING * forecasts[0][size] else plain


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


def _design_best_matching(
    model: Model,
    source: Source,
    request: Request,
    generator: torch.Generator,
    advance: Callable[[int, int], None] | None,
) -> Design:
    """Design the code under each rate matching that the request allows, and keep the best."""
    if request.matching or request.n == mother_length(request.n):
        return _design(model, source, request, generator, advance)
    state, designs = generator.get_state(), []
    for kind in MATCHINGS:
        generator.set_state(state)
        designs.append(_design(model, source, replace(request, matching=kind), generator, advance))
    return min(designs, key=lambda design: (-design.code.k, design.predicted_fer))


def _design(
    model: Model,
    source: Source,
    request: Request,
    generator: torch.Generator,
    advance: Callable[[int, int], None] | None,
) -> Design:
    """Rank the bit channels, and choose among the codes that the ranking leaves open."""
    n, crc, order, wrapping = request.n, request.crc, request.order, request.wrapping
    interleaver = _INTERLEAVER if request.interleaver else None
    matching = matching_for(n, request.matching, order, interleaver)
    unused = matching.absent if matching else np.zeros(0, int)
    marker = sign_marker(model, request)
    frames = request.frames or default_frames(model, n)
    size = (request.k or 0) + (crc.length if crc else 0)

    def measure(walked: Model) -> BitChannels:
        arguments = source, n, order, frames, generator, advance, wrapping, matching
        return measure_bit_channels(walked, *arguments)

    def usable_first(ranked: np.ndarray) -> np.ndarray:
        return ranked[(2 * np.isin(ranked, unused) + (ranked == marker)).argsort(kind="stable")]

    if computed := constructions.COMPUTED.get(request.method):
        channel = source.wrapped(wrapping).simulator
        measured = computed(channel, n, wrapping, matching).without(unused)
    else:
        measured = measure(model).without(unused)
    is_by_weight = request.method == "reed_muller"
    ranking = constructions.reed_muller(n + len(unused)) if is_by_weight else measured.best_first()
    ranking = usable_first(ranking)

    prior = measure(prior_of(model, restart(wrapping, n))) if model.process else None
    seed = None if source.symmetric else generator.initial_seed()
    endless = source if source.channel else Resampled(source)

    def counted(code: PolarCode, most_frames: int, most_errors: int) -> ErrorCount:
        def show(count: ErrorCount) -> None:
            if advance:
                advance(count.frames, most_frames)

        decoder, limits = Decoder(code, model, request.list_size), (most_frames, most_errors)
        return count_errors(decoder, endless, generator, *limits, not source.symmetric, show)

    @cache
    def sized(size: int) -> Design:
        codes: list[PolarCode]
        if prior and model.process:
            shaped = candidates.shaped_codes(
                measured, prior, size, model.process, request, generator
            )
            codes = [*candidates.faithful(list(shaped), generator)]
        else:
            rankings = candidates.list_rankings(measured) if request.list_size > 1 else [ranking]
            form: Config = {"crc": crc, "frozen_seed": seed, "interleaver": interleaver}
            codes = [request.code(usable_first(ranked)[:size], **form) for ranked in rankings]
            if request.list_size == 1:
                return Design(codes[0], measured, ranking)
        trials, state = dict[PolarCode, ErrorCount](), generator.get_state()
        most = math.ceil(min(frames / 4, _FEWEST_ERRORS / (request.target_fer or 1e-9)))
        for code in dict.fromkeys(codes):
            generator.set_state(state)  # the same noise for all makes the comparison sharper
            beaten = min([_ERRORS_IN_A_TRIAL, *(count.fer * most for count in trials.values())])
            if beaten:
                trials[code] = counted(code, most, math.ceil(beaten))
        best = min(trials, key=lambda code: trials[code].fer)
        return Design(best, measured, ranking, prior, trials[best], request.list_size)

    if not (fer := request.target_fer):
        return sized(size)
    predicted, fewest = measured.frame_error_rates(ranking[:n]), size + 1
    if not (target := request.target(model)):
        size = int(np.searchsorted(predicted, fer, "right")) - 1
    else:
        first = int(np.searchsorted(predicted, target.aim, "right")) - 1
        first -= math.ceil(prior.information.sum()) if prior else 0
        most = n if prior or request.list_size > 1 else max(first, fewest)
        size = largest_size(
            lambda size: target.is_met(partial(counted, sized(size).code)), first, fewest, most, n
        )
        # The link may be worse than its recording, by two standard errors of the rate or more.
        size -= round(2 * n / (source.frames_available(n) * n) ** 0.5)
    if size < fewest:
        raise InputError(
            f"no message bit is reliable enough for target_fer={fer:g} at this length; "
            "use a longer code or a higher target"
        )
    return sized(size)


def search(
    model: Model,
    source: Source,
    requests: Sequence[Request],
    generator: torch.Generator,
    advance: Callable[[int, int], None] | None = None,
) -> list[Design]:
    """Design each request and decode with it. The code with the lowest FER comes first."""
    if len(requests) == 1:
        return [design(model, source, requests[0], generator, advance)]
    designs: list[Design] = []
    for request in requests:
        if advance:
            advance(len(designs), len(requests))
        candidate = design(model, source, request, generator)
        decoder = Decoder(candidate.code, model, request.list_size)
        frames = request.frames or default_frames(model, request.n)
        trial = count_errors(decoder, source, generator, frames, 2 * _ERRORS_IN_A_TRIAL)
        designs.append(replace(candidate, trial=trial))
    return sorted(designs, key=lambda tried: (tried.predicted_fer, tried.code.length))


def with_counted_errors(
    design: Design, model: Model, source: Source, frames: int | None, generator: torch.Generator
) -> Design:
    """Count a design's errors on new frames, since a prediction can be off severalfold."""
    frames = frames or default_frames(model, design.code.n)
    is_cheap = not model.has_memory and model.width == 1 and design.list_size == 1
    frames = 8 * frames if is_cheap else -(-frames // min(design.list_size, 4))
    decoder = Decoder(design.code, model, design.list_size)
    if not source.frames_available(design.code.n):
        return design
    count = count_errors(decoder, source, generator, frames, _ERRORS_IN_A_TRIAL // 4, True)
    return replace(design, check=count)
