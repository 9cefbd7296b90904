"""Estimating a channel's information rate."""

from dataclasses import dataclass
from typing import Any

from neuralpolar.channels.inputs import InputProcess, describe, input_settings, input_states
from neuralpolar.channels.sources import Parts
from neuralpolar.checks import InputError, block_length, one_of, whole_number
from neuralpolar.evaluation.information_rate import Rate
from neuralpolar.files import PathLike
from neuralpolar.links.ofdm.recording import AlignedOFDM
from neuralpolar.models import MINE, Model, NeuralTrellis, analytic
from neuralpolar.models.received import Equalised
from neuralpolar.seeds import Purpose, seeded_globals
from neuralpolar.training.estimators.base import Estimator
from neuralpolar.training.estimators.decoder import DecoderRate
from neuralpolar.training.estimators.inputs import LearnedInput
from neuralpolar.training.estimators.mine import MutualInformation
from neuralpolar.training.fit import clear_curves
from neuralpolar.training.fitting import fitted
from neuralpolar.training.link import Link, as_link, title
from neuralpolar.training.tiles import training_mode
from neuralpolar.workflows import stages
from neuralpolar.workflows.decoders import Entrant
from neuralpolar.workflows.task import Task

# What each estimate is, apart from sampling error.
_MEANINGS = {
    "mine": ("lower", "a lower bound, which ignores the channel's memory"),
    "dine": (None, "no bound: it is the difference of two lower bounds, and may err either way"),
    "decoder": ("lower", "a lower bound, which the learned decoder achieves"),
    "exact": (None, "the rate itself, from the channel's law"),
}


@dataclass(frozen=True, repr=False)
class Capacity(Rate):
    """What `capacity` found.

    Attributes:
        information_rate (float): In bits per bit sent.
        information_rate_se (float): Its standard error, which leaves out the estimator's bias.
        estimator: Its name.
        bound: "lower" if the figure is a lower bound, and otherwise None.
        process: The input, given or learned; None for uniform bits.
        channel: The channel's name.
    """

    estimator: str
    bound: str | None
    process: InputProcess | None
    channel: str

    def __repr__(self) -> str:
        return (
            f"{self.channel}, with {describe(self.process)}\n"
            f"{self.estimator}: information rate {super().__repr__()}\n"
            f"this is {_MEANINGS[self.estimator][1]}"
        )


def capacity(
    channel: Any,
    estimator: str = "decoder",
    *,
    process: InputProcess | LearnedInput | str | None = None,
    model: Model | PathLike | None = None,
    steps: int | None = None,
    frames: int = 1024,
    n: int = stages.TEST_LENGTH,
    seed: int = 0,
    device: Any = "auto",
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Capacity:
    """Estimate the bits that each bit sent can carry, with a given input or the best one found.

    Args:
        channel: A simulator, any callable x -> y, or a `Capture`.
        estimator: "decoder", "mine", "dine", or "exact" for a channel with a known law.
        process: The input: None for uniform bits or the model's own, an `InputProcess`, or
            "learned" or a `LearnedInput` to look for the best.
        model: For "decoder" and "mine": a trained model to measure, in place of training one.
        steps: Train the estimator for longer or shorter.
        frames: The held-out blocks to measure on.
        n: Their length.
        seed: As for `train`, like the arguments after it.

    Examples:
        >>> round(npl.capacity(npl.channels.Ising(), "exact").information_rate, 2)
        0.45
    """
    task, name = (
        Task(seed, device, out, overwrite, progress),
        one_of("estimator", estimator, _MEANINGS),
    )
    frames = whole_number("frames", frames, 2)
    given, wanted = stages.split_input(process)
    entrant = None if model is None else Entrant.of(model)
    if entrant and process is not None and (wanted or given != entrant.model.process):
        raise InputError(
            f"{entrant.name} is made for {describe(entrant.model.process)}; leave out process="
        )
    link = as_link(channel).with_input(entrant.model.process if entrant else given)
    is_free = link.parts.test.training_block(0) != n  # a strand's length need be no power of two
    n = block_length("n", n) if is_free else n
    link = link.at_lengths(*[n] * (n != stages.TEST_LENGTH))
    if name == "mine" and input_states(link.process) > 1:
        raise InputError("estimator=mine needs independent input bits; use dine or decoder")
    settings = None if name == "exact" else stages.settings_for(name, steps)
    with seeded_globals(task.generator(Purpose.SET_UP)), training_mode():
        entrant = entrant and entrant.on(task, link, n)
        ready, search = _ready(task, name, link, entrant), None
        task.describe(channel=link.config, input=input_settings(link.process), estimator=name)
        if wanted:
            default = LearnedInput("decoder" if name == "exact" else name, None, 0, steps)
            search = stages.InputSearch(task, link, wanted, default, name == "mine")
            task.settings["input"] = search.config
        task.start()
        if overwrite:
            clear_curves(task.out)
        if search:
            link = link.with_input(search.run())
            is_trained = search.name == name and wanted and wanted.n is None
            ready = search.estimator if is_trained else _ready(task, name, link, None)
        parts = link.parts
        if entrant and ready and not search:
            parts = link.observed_by(entrant.model)
        if ready is None:
            assert settings is not None
            parts = _behind_gains(task, link)
            ready = stages.new_estimator(task, name, parts)
            stages.train_estimator(task, name, ready, parts, settings)
        rate = stages.held_out(task, ready.to(task.device), parts, frames, n)
    kind: dict[str, Any] = {"estimator": name, "bound": _MEANINGS[name][0]}
    task.report({**kind, **rate.reported(), **stages.input_report(link.process)})
    return Capacity(**vars(rate), **kind, process=link.process, channel=title(link.config))


def _behind_gains(task: Task, link: Link) -> Parts:
    """No network learns to estimate the gains of OFDM, so a receiver does that for it."""
    layout = link.parts.training.layout(task.generator(Purpose.SET_UP))
    if not (layout.slot or isinstance(getattr(link.channel, "aligned", None), AlignedOFDM)):
        return link.parts
    blank = NeuralTrellis(1, layout=layout).to(task.device)
    fit = fitted(blank, link, task.seed)
    return link.observed_by(Equalised(fit.receiver, None, {})) if fit else link.parts


def _ready(task: Task, name: str, link: Link, entrant: Entrant | None) -> Estimator | None:
    """The estimator, if it needs no training."""
    if name == "exact":
        return DecoderRate(analytic(link.channel, link.process))
    if entrant:
        if name == "decoder":
            return DecoderRate(entrant.model)
        if name == "mine" and isinstance(entrant.model, MINE):
            return MutualInformation(entrant.model)
    return None
