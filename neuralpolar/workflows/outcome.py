"""The end of a training run: measuring the model, and storing and reporting it."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch

from neuralpolar.channels.sources import Source
from neuralpolar.checks import Config
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.decoding.shaped_code import ShapedCode
from neuralpolar.design.constructions import reed_muller
from neuralpolar.devices import frames_in_a_batch, now
from neuralpolar.evaluation.information_rate import Rate
from neuralpolar.formats.model_file import save
from neuralpolar.models import MINE
from neuralpolar.models.base import Model, frames_at_once
from neuralpolar.seeds import Purpose
from neuralpolar.training.closed_form import baseline_for
from neuralpolar.training.estimators import DecoderRate, MutualInformation
from neuralpolar.training.link import Link
from neuralpolar.training.module import DecoderTraining
from neuralpolar.training.settings import Settings
from neuralpolar.training.tiles import all_threads
from neuralpolar.workflows import stages
from neuralpolar.workflows.decoders import DecoderSpec
from neuralpolar.workflows.task import Task

MODEL, PICTURE = "model.safetensors", "link.png"
_MOST_FRAMES, _FLOATS = 1024, 2**24


@dataclass(frozen=True, repr=False)
class Run(Rate):
    """What `train` made.

    Attributes:
        model: With the weights that did best in validation.
        information_rate (float): The bits per bit sent that it achieves on unseen samples.
        information_rate_se (float): Its standard error.
        steps: The steps taken, those of a resumed run included.
        best_step: The step whose weights the model has.
        train_seconds: The time for all stages.
        history: The step and the rate of each validation.
        estimates: For "mine" and "dine": `mine_rate` or `dine_rate`, and its `_se`.
        baseline: The link's conventional receiver, as a model that you can save: a least-squares
            equaliser, or for OFDM one tap a carrier. None for a shaped input, for deletions, or if
            no such equaliser helps.
        baseline_rate: Its rate on the same samples.
        frames_per_second: For a trellis whose sizes were chosen: how fast it decodes a (1024, 512)
            code here, without a list. A short recording has shorter blocks.
    """

    model: Any
    steps: int
    best_step: int
    train_seconds: float
    history: tuple[tuple[int, float], ...]
    estimates: dict[str, float]
    baseline: Any
    baseline_rate: float | None
    frames_per_second: float | None = None

    @property
    def bits_per_symbol_rate(self) -> float:
        """The information rate in bits a symbol."""
        return self.model.layout.bits_per_symbol * self.information_rate

    def __repr__(self) -> str:
        bits = self.model.layout.bits_per_symbol
        best = f"the weights of step {self.best_step} did best"
        best = best if self.best_step else "none beat the equaliser, which is kept"
        lines = [
            f"{DecoderSpec.of(self.model).label}: {self.steps} steps; {best}; "
            f"{self.train_seconds:.0f} s in all",
            f"information rate {super().__repr__()}"
            + f", {self.bits_per_symbol_rate:.3f} bits a symbol" * (bits > 1),
        ]
        if start := self.model.shortener:
            lines.append(
                f"it starts from a least-squares trellis over the last {start.depth} bits, "
                f"and keeps {start.states} state(s)"
            )
        if (spec := self.model.node_spec()) and spec.summary:
            lines.append(spec.summary)
        if self.frames_per_second:
            sizes = ", ".join(f"{key}={size}" for key, size in self.model.options.items())
            lines.append(f"chose {sizes}; it decodes {self.frames_per_second:,.0f} frames a second")
        if (plain := self.baseline_rate) is not None:
            lines.append(
                f"{self.baseline.fitted_receiver.title} {plain:.4f} bits per use"
                + f", {bits * plain:.3f} bits a symbol" * (bits > 1)
            )
        return "\n".join(lines)


def finish_run(task: Task, model: Model, training: DecoderTraining, link: Link, steps: int) -> Run:
    """Measure the trained model and its baseline on the test part, and store both results."""
    settings = training.settings
    course = {"train_seconds": training.seconds, "steps": steps, "best_step": training.best["step"]}
    if isinstance(model, MINE):
        stages.estimate(task, "mine", MutualInformation(model), model, link, settings)
    rate, baseline = _measured(task, model, link, settings), baseline_for(model, link, task.seed)
    plain = baseline and _measured(task, baseline, link, settings).information_rate
    if picture := task.folder.file(PICTURE):  # first, so that a refused recording has one
        link.plot(model, baseline, picture)
    findings = link.findings(rate)
    estimates = {k: v for k, v in model.provenance.items() if k.startswith(("mine_", "dine_"))}
    result = rate.reported() | course | stages.input_report(model.process) | estimates
    bits = findings.get("capture_reading", vars(model.layout))["bits_per_symbol"]
    result |= {"baseline_rate": plain, "bits_per_symbol_rate": bits * rate.information_rate}
    result["baseline_bits_per_symbol_rate"] = plain and bits * plain
    result |= findings
    speed = _speed(task, model, link) if "sized" in model.provenance else None
    asides = {"sizes": model.options, "frames_per_second": speed} if speed else {}
    store(task, model, result, asides)
    if rate.information_rate < 3 * rate.information_rate_se:
        warnings.warn(
            "the model finds no information on x in y; check the channel, or train for longer",
            stacklevel=3,
        )
    history = tuple(training.history.items())
    extras: Config = {"history": history, "estimates": estimates, "baseline_rate": plain}
    extras |= {"baseline": baseline, "frames_per_second": speed}
    return Run(**vars(rate), model=model, **course, **extras)


def _measured(task: Task, model: Model, link: Link, settings: Settings) -> Rate:
    return stages.held_out(task, DecoderRate(model), link.observed_by(model), settings.test_frames)


def _speed(task: Task, model: Model, link: Link) -> float:
    parts = link.observed_by(model) if model.layout.slot else link.aligned_for(model)
    source, generator = parts.design, task.generator(Purpose.SET_UP)
    with all_threads():
        return frames_per_second(model, source, source.longest_block(stages.TEST_LENGTH), generator)


def store(task: Task, model: Model, result: Config, asides: Config | None = None) -> None:
    """Save the model with its `result`. The `asides` go into result.json alone."""
    model.provenance |= result
    if task.folder.path:
        save(model, task.folder.path / MODEL, overwrite=True)
        task.folder.report(result | (asides or {}))


def frames_per_second(model: Model, source: Source, n: int, generator: torch.Generator) -> float:
    """Time a model's decoder for about a second, on a code of rate 1/2 and without a list."""
    bits = reed_muller(n)[: n // 2]
    code = ShapedCode(n, bits, model.process) if model.process else PolarCode(n, bits)
    frames = min(max(_FLOATS // (n * model.width), 16), _MOST_FRAMES)
    if generator.device.type != "cpu":
        fitting = frames_at_once(model, n, generator.device)
        frames = max(1, min(fitting, frames_in_a_batch(n, generator.device)))
    decoder, y = Decoder(code, model), source.draw(frames, n, generator).y
    decoder(y)  # compiling is no part of the speed, and a large batch takes more kernels
    start = now(y.device)
    decoder(y)
    return frames / (now(y.device) - start)
