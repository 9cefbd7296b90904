"""The recipes in which a model learns from a teacher's posteriors."""

import math
from functools import partial

import torch

from neuralpolar.backends.kernels import COMPILED_STATES
from neuralpolar.channels.sources import Source
from neuralpolar.evaluation.information_rate import frame_rates
from neuralpolar.models import NSC
from neuralpolar.models.base import Model, frames_at_once
from neuralpolar.seeds import Purpose, stream
from neuralpolar.tensors import device_of
from neuralpolar.training.settings import Settings
from neuralpolar.training.sizing import TOLERANCE, quick_trellis
from neuralpolar.training.start import Recipe, Start


class Distillation(Recipe):
    """A teacher's posteriors are the targets, in place of the hard bits.

    Attributes:
        goal: The teacher leaves once the model has validated above this rate, by half time.
    """

    teacher: Model

    def __init__(self, teacher: Model) -> None:
        self.teacher, self.goal, self.alone = teacher, math.inf, Recipe()

    def after(self, history: dict[int, float], last_step: int) -> Recipe:
        early = (rate for step, rate in history.items() if 2 * step <= last_step)
        return self.alone if any(rate > self.goal for rate in early) else self

    @torch.no_grad()
    def leave_at(
        self, share: float, model: Model, source: Source, settings: Settings, seed: int
    ) -> None:
        """Set the goal to this share of the teacher's own rate."""
        n, device = source.longest_block(settings.validation_n), device_of(model)
        with source.seeded_by(generator := stream(seed, Purpose.VALIDATION, device)):
            # In the model's own batches, so that both are measured on the same samples.
            size = frames_at_once(model, n, device)
            measure = partial(frame_rates, self.teacher)
            rates = source.measured(measure, settings.validation_frames, n, size, generator)
        self.goal = share * rates.mean().item()


class TrellisTeacher(Recipe):
    """Trains a trellis on the spot, which an `NSC` then starts from or is distilled from."""

    def __init__(self, may_restart: bool) -> None:
        self.may_restart = may_restart

    def initialise(self, start: Start) -> None:
        model, settings = start.model, start.settings
        if type(model) is not NSC or model.shortener or not settings.tutor or settings.dine_steps:
            return
        trellis = quick_trellis(model, start.link, settings, start.seed, COMPILED_STATES)
        is_shortened = trellis.shortener and trellis.states > 1
        if trellis.shortener and is_shortened and self.may_restart:
            model.start_behind(trellis.shortener)
        elif is_shortened or not model.fitted_receiver:
            start.recipe = distillation = Distillation(trellis)
            source = start.link.aligned_for(model).design
            distillation.leave_at(1 - TOLERANCE, model, source, settings, start.seed)
