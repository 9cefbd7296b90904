"""Receiving a series over a link that has changed since the model was trained.

A new front end and equaliser are fitted to the preamble, and then again to ever more frames: to
their codewords where the decoder finds those, and elsewhere to the decisions on their bits.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from neuralpolar.backends.tensor.sweep import against
from neuralpolar.checks import InputError
from neuralpolar.decoding.equalising import equalise
from neuralpolar.devices import with_doubles
from neuralpolar.display import LOG
from neuralpolar.links.aligned import Aligned
from neuralpolar.links.capture_link import fit_aligned
from neuralpolar.links.constellations import Labelling
from neuralpolar.links.pattern import Pattern
from neuralpolar.links.synchronisation.acquisition import Hit
from neuralpolar.links.synchronisation.fitting import Hints, Location, synchronise
from neuralpolar.links.synchronisation.front_end import FrontEnd
from neuralpolar.models.base import Model
from neuralpolar.models.received import Received
from neuralpolar.readers.arrays import Array
from neuralpolar.tensors import as_tensor, device_of
from neuralpolar.transfer.frame_search import ChangedLinkError, FrameSearch
from neuralpolar.transfer.preamble import DATA, SEGMENT, START, Schedule

_SYMBOLS = (2**12, 2**14, 2**15)
_ALL_TRAINING = (1.0, 1e-9, 1e-9)
# A preamble with this many times the training's error power has met another link.
_CHANGED = 1.3
# Maps a model and its outputs for the first frames to their codewords, and whether each is trusted.
Recoding = Callable[[Model, Tensor], tuple[Tensor, Tensor]]


def find_frames(received: Array, model: Model, length: int, recode: Recoding) -> FrameSearch:
    """Find the frames with the model, or with a new receiver if that does better on the first."""
    try:
        kept = frames = FrameSearch(received, model, length)
        if frames.excess < _CHANGED:
            return frames
        refusal, hit = None, frames.hit
    except ChangedLinkError as error:
        kept, refusal, hit = None, error, error.hit
    schedule, words = Schedule(cast(FrontEnd, model.front_end)), None
    labels, count = schedule.preamble(), 0
    try:
        for symbols in _SYMBOLS:
            fresh = _refitted(model, hit, labels, has_feedback=bool(count))
            frames = FrameSearch(received, fresh, length)
            count = max(1, min(frames.frames, symbols // frames.symbols))
            logits, y = _first_logits(frames, count, length)
            words, is_sure = recode(fresh, y)
            words = torch.where(is_sure[:, None], words, logits > 0).cpu()
            labels = np.concatenate([*schedule.labels([words.numpy()], frames.frames)])
            labels = labels[: START + max(0, count * frames.symbols * SEGMENT // DATA - 64)]
        frames = FrameSearch(received, _refitted(model, hit, labels, has_feedback=True), length)
    except InputError:
        if refusal:
            raise refusal from None
        return FrameSearch(received, model, length)
    assert words is not None
    trials = [trial for trial in (kept, frames) if trial]
    losses = [
        softplus(against(_first_logits(trial, count, length)[0].cpu(), words)).mean()
        for trial in trials
    ]
    if (best := trials[int(np.argmin(losses))]) is frames:
        LOG.info("the link has changed, so a new receiver was fitted to this recording")
    return FrameSearch(received, best.model, length)


def _first_logits(frames: FrameSearch, count: int, length: int) -> tuple[Tensor, Tensor]:
    y = as_tensor("y", frames.read(0, count)).to(device_of(frames.model))
    return equalise(frames.model, y, length), y


def _refitted(model: Model, hit: Hit, labels: np.ndarray, has_feedback: bool) -> Model:
    """Fit a front end and a receiver to a series that starts with those labels."""
    old = cast(FrontEnd, model.front_end)
    sent = Labelling(labels, Schedule(old).width, old.points)
    pattern = Pattern(sent, _ALL_TRAINING, 0, len(labels))
    if result := synchronise(Location(hit, pattern), Hints(_ALL_TRAINING)):
        front, trace = replace(result[0], shares=old.shares), result[1]
        y = front.rows(trace.lock, trace.tracks, is_paired=False)
        aligned = Aligned(pattern, y, trace.is_followed, [0])
        if fit := fit_aligned(aligned, with_doubles(device := device_of(model)), has_feedback):
            fit.receiver.shares = model.fitted_receiver.shares if model.fitted_receiver else None
            fresh = Received(fit.receiver, model)
            fresh.front_end = front
            return fresh.to(device)
    raise InputError("no receiver fits it")
