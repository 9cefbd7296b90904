"""A capture as a `Link`: fitting a receiver to it, and adapting a model from another recording."""

import math
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.sources import Splits
from neuralpolar.checks import Config, InputError
from neuralpolar.decoding.equalising import equalise
from neuralpolar.devices import with_doubles
from neuralpolar.display import LOG
from neuralpolar.equalisers import least_squares
from neuralpolar.equalisers.coherent import BPSK_PAIRS, coherent_if_better
from neuralpolar.equalisers.least_squares import Fit
from neuralpolar.equalisers.linear import MOST_REACH
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.equalisers.shortening import fit_shortener
from neuralpolar.evaluation.information_rate import STALE, Rate, trial_rate
from neuralpolar.links.aligned import Aligned
from neuralpolar.links.constellations import bits_of
from neuralpolar.links.diagnosis import Diagnosis
from neuralpolar.links.feedback import with_feedback
from neuralpolar.links.synchronisation.aligner import NO_SIGNAL, Aligner
from neuralpolar.links.synchronisation.front_end import FrontEnd
from neuralpolar.models.base import Model
from neuralpolar.models.neural_trellis import trellis_of
from neuralpolar.models.received import Received
from neuralpolar.seeds import Purpose, stream
from neuralpolar.tensors import as_tensor, device_of, without_autocast
from neuralpolar.training.link import RecordedLink, Recording

_FALLEN = 0.01
_BLOCK, _FRAMES, _STATES = 1024, 500, 8
_RAREST = 0.01


class CaptureLink(RecordedLink):
    """A `Capture`, which each model sees through its own front end and receiver.

    Args:
        aligner: What found the alignment. OFDM has none, as it follows its own gains.
    """

    def __init__(
        self, capture: Recording, config: Config | None, aligned: Aligned, aligner: Aligner | None
    ) -> None:
        super().__init__(capture, config)
        self.aligned, self.aligner, self.front_end = aligned, aligner, aligned.front_end
        self.needs_receiver = aligner is None
        self._observed: dict[object, Splits] = {}
        if self.config.get("delay") == "auto":
            self.config["delay"], self.note = self.aligned.reading["delay"], f"capture: {capture}"

    def _behind(self, model: Model) -> Aligned:
        """The recording behind a model's front end, or as it is if the model has none."""
        if model.front_end and isinstance(model.front_end, FrontEnd) != bool(self.aligner):
            kind = "OFDM" if self.aligner else "a single carrier"
            raise InputError(f"the model was trained on {kind}, and this recording is not")
        front = cast(FrontEnd | None, model.front_end)
        return self.aligner.behind(front, self.aligned) if self.aligner else self.aligned

    def aligned_for(self, model: Model) -> Splits:
        return self.splits if (aligned := self._behind(model)) is self.aligned else aligned.parts()

    def observed_by(self, model: Model) -> Splits:
        if not (receiver := model.fitted_receiver):
            return self.aligned_for(model)
        if (key := (model.front_end, receiver.digest())) not in self._observed:
            self._observed.clear()
            self._observed[key] = self._behind(model).parts(receiver)
        return self._observed[key]

    @torch.no_grad()
    @without_autocast()
    def fit_receiver(self, model: Model, seed: int) -> Fit | None:
        fit = fit_aligned(self._behind(model), with_doubles(device_of(model)))
        return fit and fit.to(device_of(model))

    @torch.no_grad()
    def adapt(self, model: Model, order: str = "bit_reversed") -> Model:
        """The model, or a new receiver in its place if the link's response has changed.

        What the networks learned holds only for the old response, so they are left behind.
        The new model may be a least-squares trellis, unless `order` or the model asks for logits.
        """
        provenance, aligned, device = model.provenance, self.aligned, device_of(model)
        is_alike = aligned.layout.bits_per_symbol == model.layout.bits_per_symbol
        is_foreign = "capture" in provenance and not self.is_described_by(provenance)
        if model.process or not (is_alike and is_foreign):
            return model
        # A model that does as well as ever, and a baseline, only meet a new equaliser.
        before = self._rate(model)
        has_fallen = before < provenance.get("information_rate", -math.inf) - _FALLEN
        if not (fit := fit_aligned(aligned, with_doubles(device), has_fallen)):
            return model
        receiver, old = fit.receiver, model.fitted_receiver
        rivals: list[Model] = [Received(receiver)]
        needs_logits = order == "natural" or model.is_classical or receiver.follows_fading
        if old and old.shares is not None:  # a shaped code rests on them
            receiver.shares = old.shares if old.width == receiver.width else receiver.shares
        elif has_fallen and not needs_logits:
            generator = stream(0, Purpose.SET_UP, device)
            if full := fit_shortener(receiver.layout, self.splits.training, _FRAMES, generator):
                rivals.append(trellis_of(full.resized(full.depth, min(_STATES, 2**full.depth))))
        for rival in rivals:
            rival.to(device).front_end, rival.provenance = self.front_end, provenance
        after = max(rates := list(map(self._rate, rivals)))
        if after <= before + STALE:
            return model
        LOG.info("the link has changed: a new receiver has a rate of %.3f, not %.3f", after, before)
        return rivals[rates.index(after)]

    def findings(self, rate: Rate) -> Config:
        if rate.information_rate > 2 * rate.information_rate_se:
            return {"capture_reading": self.aligned.reading}
        aligned = self.aligned
        count, labels = len(aligned.rows("training")), 2**aligned.sent.width
        if count < least_squares.ROWS_FOR_A_LABEL * max(labels, 64):
            cause = f"its {count} training symbols are too short for this constellation of {labels}"
        elif not (aligned.front_end or (self.aligner and self.aligner.location)):
            cause = f"{NO_SIGNAL}. With track=false there is no search"
        elif self.aligner:
            cause = (diagnosis := Diagnosis(self.aligner)).misreading or diagnosis.course
        else:
            cause = "the gains cannot be followed from the pilots and the receiver's own decisions"
        raise InputError(
            f"no model was written, since the rate on the recording is {rate}: {cause}"
        )

    def plot(self, model: Model, baseline: Model | None, path: Path) -> None:
        from neuralpolar.links.plot import plot_link  # Matplotlib loads slowly

        series = self.aligner.series if self.aligner else None
        plot_link(str(self.recording), series, self._behind(model), model, baseline, path)

    def logits(self, model: Model) -> Tensor:
        aligned = self._behind(model := self.adapt(model))
        by_row = equalise(model, aligned.y).view(len(aligned.y), -1)
        heard, count = np.flatnonzero(aligned.is_heard), len(aligned.pattern.labels)
        places, firsts = np.unique(aligned.numbers[heard] % count, return_index=True)
        logits = by_row.new_zeros(count, by_row.shape[1])
        logits[torch.from_numpy(places)] = by_row[torch.from_numpy(heard[firsts])]
        return logits[torch.arange(len(aligned.sent.labels)) % count].flatten()

    def _rate(self, model: Model) -> float:
        generator = stream(0, Purpose.VALIDATION, device_of(model))
        return trial_rate(model, lambda: self.observed_by(model).training, _BLOCK, generator, None)


def fit_aligned(aligned: Aligned, device: torch.device, has_feedback: bool = False) -> Fit | None:
    """Fit the conventional receiver to a recording's training part."""
    rows, width, linear = aligned.rows("training"), aligned.sent.width, None
    if not len(rows):
        return None

    def placed(outputs: np.ndarray, labels: np.ndarray) -> list[Tensor]:
        arrays = outputs, rows, bits_of(labels[rows], width)
        return [as_tensor("y", array).to(device) for array in arrays]

    if aligned.has_neighbours_in_time:
        outputs, labels, reach, distinct = aligned.for_equaliser(MOST_REACH)
        y, chosen, bits = placed(outputs, labels)
        problem = aligned.layout, y, chosen, bits, width, reach, distinct
        linear = least_squares.fit_equaliser(*problem)
        if knee := least_squares.knee_for(y[chosen]):
            other = least_squares.fit_equaliser(*problem, knee)
            linear = other if other and (not linear or other.rate > linear.rate + 0.002) else linear
        if linear and has_feedback and aligned.regularity.lag is None:
            samples = least_squares.thinned(y, chosen, bits, 2 * reach)
            linear = replace(linear, receiver=with_feedback(linear.receiver, linear.rate, *samples))
    if len(aligned.layout.shape) == 1:
        known = BPSK_PAIRS if aligned.is_demapped else None
        y, chosen, bits = placed(aligned.y, aligned.labels)
        linear = coherent_if_better(linear, aligned.layout, y, chosen, bits, known=known)
    if linear and aligned.sent.alphabet.size and linear.receiver.width == width:
        _share_points(linear.receiver, aligned.sent.alphabet)
    return linear


def _share_points(receiver: Receiver, alphabet: np.ndarray) -> None:
    """Give one point to the labels that a constellation sends as the same point."""
    if (shares := receiver.shares) is None:
        return
    for i, points in enumerate(alphabet):
        is_alike = torch.from_numpy(points[:, None] == points).to(shares.device)
        receiver.points[i] = receiver.points[i, (is_alike * (1 + shares[i])).argmax(1)]
    shares.clamp_(min=_RAREST / shares.shape[1])
