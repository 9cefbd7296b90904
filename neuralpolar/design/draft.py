"""From the bit channels of one form of code to a finished design."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import torch

from neuralpolar.channels.sources import Resampled, Source
from neuralpolar.checks import InputError
from neuralpolar.codes.matching import Matching
from neuralpolar.codes.polar import PolarCode, matching_of
from neuralpolar.codes.wrapping import restart
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.decoding.equalising import bitwise
from neuralpolar.design import candidates, constructions, lists
from neuralpolar.design.bit_channels import BitChannels, default_frames, measure_bit_channels
from neuralpolar.design.candidates import sign_marker
from neuralpolar.design.request import LONGEST_LIST, Request
from neuralpolar.design.targets import largest_size, spare_for_sampling
from neuralpolar.evaluation.error_rates import ErrorCount, count_errors
from neuralpolar.models.base import Model
from neuralpolar.models.exact import prior_of

ERRORS_IN_A_TRIAL = 200
_FEWEST_ERRORS, INTERLEAVER = 5, 0
# A list errs seldom, so it takes more frames. But a recording's noise would be learned by heart.
_FRAMES_FOR_A_LIST, _USES = 5, 32
Advance = Callable[[float, float], None]


@dataclass(frozen=True, repr=False)
class Design:
    """A code and the measurements behind it.

    Attributes:
        code: The code.
        predicted_fer (float): Its frame error rate, with the list that it was designed for.
        information (numpy.ndarray): What y tells of each u_i, in bits.
        ranking: The indices of u, best first.
        prior: For a shaped code, the bit channels without y.
        trial: The errors of this code, if it was the best of several that were tried.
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
        under_sc = float(self.bit_channels.frame_error_rates(self.ranking)[len(self.code.info_set)])
        is_counted = self.trial or self.list_size > 1 or self.code.is_shaped
        if is_counted and (count := self.check or self.trial):
            return count.fer or (0.0 if self.prior else min(under_sc, count.fer_interval[1]))
        return under_sc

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
        sent += f", {code.depth} levels" * (code.depth > 1)
        sent += f", mean power {code.mean_power or 1:.3f}" * bool(code.chosen_bits)
        sent += ", interleaved" * (code.interleaver is not None)
        return f"N = {code.n}, K = {code.k}, rate {code.rate:.4f}{sent}: {self.forecast}"


@dataclass(frozen=True)
class Draft:
    """The bit channels under one rate matching and interleaver, and the codes that they lead to."""

    model: Model
    source: Source
    request: Request
    generator: torch.Generator
    advance: Advance

    @cached_property
    def frames(self) -> int:
        return self.request.frames or default_frames(self.model, self.request.n)

    @cached_property
    def matching(self) -> Matching | None:
        return matching_of(self.code([], crc=None))

    @cached_property
    def unused(self) -> np.ndarray:
        return self.matching.absent if self.matching else np.zeros(0, int)

    @property
    def usable(self) -> int:
        """The number of bits that may hold the message."""
        barred = len(self.unused) + (sign_marker(self.model, self.request) >= 0)
        return len(self.ranking) - barred

    @cached_property
    def samples(self) -> tuple[Model, Source]:
        """The model and the frames by which a list chooses its bits."""
        return self.model, self.source.wrapped(self.request.wrapping)

    @cached_property
    def bit_channels(self) -> BitChannels:
        request = self.request
        if computed := constructions.COMPUTED.get(request.method):
            channel = self.source.wrapped(request.wrapping).simulator
            bit_channels = computed(channel, request.n, request.wrapping, self.matching)
            return bit_channels.without(self.unused)
        return self._measure(bitwise(self.model) if request.interleaver else self.model)

    @cached_property
    def prior(self) -> BitChannels | None:
        block = restart(self.request.wrapping, self.request.n)
        return self._measure(prior_of(self.model, block)) if self.model.process else None

    def _measure(self, model: Model) -> BitChannels:
        request, draws = self.request, (self.frames, self.generator, self.advance)
        form = request.n, request.order, *draws, request.wrapping, self.matching
        return measure_bit_channels(model, self.source, *form).without(self.unused)

    @cached_property
    def ranking(self) -> np.ndarray:
        """The indices of u for SC, the best first and those that may hold no message last."""
        ranked = self.bit_channels.best_first()
        if self.request.method == "reed_muller":
            ranked = constructions.reed_muller(len(ranked))
        is_marker = ranked == sign_marker(self.model, self.request)
        return ranked[np.lexsort((is_marker, np.isin(ranked, self.unused)))]

    def predicted(self, fer: float | None = None) -> tuple[int, float]:
        """The bits that were asked for or that meet this `fer`, and their FER under SC."""
        request, rates = self.request, self.bit_channels.frame_error_rates(self.ranking)
        if fer := fer or request.target_fer:
            size = int(np.searchsorted(rates[: request.n + 1], fer, "right")) - 1
        else:
            size = (request.k or 0) + request.check_bits
        return max(size, request.check_bits), float(rates[size])

    def code(self, info_set: Collection[int], **options: Any) -> PolarCode:
        seed = None if self.source.symmetric else self.generator.initial_seed()
        interleaver = INTERLEAVER if self.request.interleaver else None
        form = {"crc": self.request.crc, "frozen_seed": seed, "interleaver": interleaver}
        return self.request.code(info_set, **form | options)

    def count(self, code: PolarCode, frames: int, errors: int = ERRORS_IN_A_TRIAL) -> ErrorCount:
        """A code's errors. A recording's blocks may overlap here."""
        source = self.source if self.source.channel else Resampled(self.source)
        decoder = Decoder(code, self.model, self.request.list_size)
        limits = frames, errors, not source.symmetric
        return count_errors(
            decoder, source, self.generator, *limits, lambda done: self.advance(done.frames, frames)
        )

    def finished(self) -> Design:
        request, (size, _) = self.request, self.predicted()
        is_listed = request.list_size > 1 and not self.prior
        unlisted = self._shaped if self.prior else self._plain
        sized = cache(self._for_list(size) if is_listed else unlisted)
        if target := request.target(self.model):
            first = size if is_listed else self.predicted(target.aim)[0]
            first -= math.ceil(self.prior.information.sum()) if self.prior else 0
            most = request.n if self.prior else min(request.n, self.usable)
            if not (self.prior or is_listed):
                most = max(min(first, most), request.check_bits + 1)

            def is_met(size: int) -> bool:
                code = sized(size).code
                return candidates.is_sendable(code) and target.is_met(partial(self.count, code))

            size = largest_size(is_met, first, request.check_bits + 1, most, request.n)
            size -= spare_for_sampling(request.n, self.source.frames_available(request.n))
        if request.target_fer and size <= request.check_bits:
            raise InputError(
                f"no message bit is reliable enough for target_fer={request.target_fer:g} at this "
                "length; use a longer code or a higher target"
            )
        return sized(size)

    def _plain(self, size: int) -> Design:
        return Design(self.code(self.ranking[:size]), self.bit_channels, self.ranking)

    def _shaped(self, size: int) -> Design:
        request, prior, process = self.request, self.prior, self.model.process
        assert prior and process
        measured = self.bit_channels
        codes = candidates.shaped_codes(measured, prior, size, process, request, self.generator)
        frames = math.ceil(min(self.frames / 4, _FEWEST_ERRORS / (request.target_fer or 1e-9)))
        faithful = candidates.faithful(list(codes), self.generator)
        is_hopeless = request.target_fer and not candidates.is_sendable(faithful[0])
        best, trial = self._race(faithful[: 1 if is_hopeless else None], frames)
        return Design(best, self.bit_channels, self.ranking, prior, trial, request.list_size)

    def _race(self, codes: Sequence[PolarCode], frames: int) -> tuple[PolarCode, ErrorCount]:
        """The first code with the fewest errors. Each stops once it has lost."""
        trials, state = dict[PolarCode, ErrorCount](), self.generator.get_state()
        for code in dict.fromkeys(codes):
            self.generator.set_state(state)  # the same noise for all makes the comparison sharper
            errors = (count.fer * frames for count in trials.values())
            if beaten := min([ERRORS_IN_A_TRIAL, *errors]):
                trials[code] = self.count(code, frames, math.ceil(beaten))
        return min(trials.items(), key=lambda trial: trial[1].fer)

    def _for_list(self, size: int) -> Callable[[int], Design]:
        """Rank the bits for the list, and choose the precoding. Return a design for each size."""
        request, n, ranking = self.request, self.request.n, self.ranking.tolist()
        is_open = not (request.convolution or request.systematic or request.wrapping)
        form = {"convolution": lists.CONVOLUTION} if is_open else {}
        list_size, target = min(request.list_size, LONGEST_LIST), request.target(self.model)

        model, source = self.samples

        def decoder_for(bits: Sequence[int]) -> Decoder:
            return Decoder(self.code(bits, systematic=False, **form), model, list_size)

        frames = _FRAMES_FOR_A_LIST * self.frames // max(list_size // 16, 1)
        frames = int(min(frames, _USES * self.source.frames_available(n)))
        pruning = lists.Pruning(decoder_for, source, self.generator, frames, self.advance)
        start = self.predicted(0.9)[0] if target else size + min(max(n // 24, 24), n // 4)
        start = min(start, self.usable)
        floor = request.check_bits + 1 if target else size
        if request.check_bits < floor < start:
            ranking[:start] = pruning.ranking(ranking[:start], floor, target.aim if target else 0)
        if is_open and request.crc:  # it may leave nothing to gain, and a plain code is faster
            plain, precoded = (self.code(ranking[:size], **options) for options in ({}, form))
            form = form if self._race([plain, precoded], frames // 4)[0] is precoded else {}
        measured, paths = (self.bit_channels, np.array(ranking)), request.list_size
        return lambda size: Design(self.code(ranking[:size], **form), *measured, list_size=paths)
