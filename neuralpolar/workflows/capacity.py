"""Estimating a channel's information rate."""

from dataclasses import dataclass

from neuralpolar.channels.inputs import InputProcess, describe, input_settings, input_states
from neuralpolar.channels.sources import Splits
from neuralpolar.checks import Config, InputError, block_length, one_of, whole_number
from neuralpolar.devices import DeviceLike
from neuralpolar.evaluation.information_rate import Rate
from neuralpolar.files import PathLike
from neuralpolar.formats.descriptions import title
from neuralpolar.models import MINE, Model, NeuralTrellis, analytic
from neuralpolar.models.received import Received
from neuralpolar.seeds import Purpose, seeded_globals
from neuralpolar.training.estimators import DecoderRate, Estimator, MutualInformation
from neuralpolar.training.fit import clear_curves
from neuralpolar.training.input_policy import LearnedInput
from neuralpolar.training.link import ChannelLike, Link, as_link
from neuralpolar.training.tiles import training_mode
from neuralpolar.workflows import stages
from neuralpolar.workflows.decoders import DecoderSpec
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
    channel: ChannelLike | Link,
    estimator: str = "decoder",
    *,
    process: InputProcess | LearnedInput | str | None = None,
    model: Model | PathLike | DecoderSpec | None = None,
    steps: int | None = None,
    frames: int = 1024,
    n: int = stages.TEST_LENGTH,
    seed: int = 0,
    device: DeviceLike = "auto",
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
    task = Task(seed, device, out, overwrite, progress)
    name = one_of("estimator", estimator, _MEANINGS)
    frames = whole_number("frames", frames, 2)
    fixed, wanted = stages.split_input(process)
    spec = None if model is None else DecoderSpec.of(model)
    if spec and process is not None and (wanted or fixed != spec.model.process):
        raise InputError(
            f"{spec.name} is made for {describe(spec.model.process)}; leave out process="
        )
    link = as_link(channel).with_input(spec.model.process if spec else fixed)
    is_free = link.splits.test.training_block(0) != n  # a strand's length need be no power of two
    n = block_length("n", n) if is_free else n
    link = link.at_lengths(*[n] * (n != stages.TEST_LENGTH))
    if name == "mine" and input_states(link.process) > 1:
        raise InputError("estimator=mine needs independent input bits; use dine or decoder")
    settings = None if name == "exact" else stages.settings_for(name, steps)
    with seeded_globals(task.generator(Purpose.SET_UP)), training_mode():
        spec = spec and spec.for_link(task, link, n, "bit_reversed")
        ready, search = _ready(task, name, link, spec), None
        sent = input_settings(link.process)
        task.folder.describe(channel=link.config, input=sent, estimator=name)
        if wanted:
            default = LearnedInput("decoder" if name == "exact" else name, None, 0, steps)
            search = stages.InputSearch(task, link, wanted, default, name == "mine")
            task.folder.settings["input"] = search.config
        task.folder.claim()
        if overwrite:
            clear_curves(task.folder.path)
        if search:
            link = link.with_input(search.run())
            is_trained = search.name == name and wanted and wanted.n is None
            ready = search.estimator if is_trained else _ready(task, name, link, None)
        parts = link.splits
        if spec and ready and not search:
            parts = link.observed_by(spec.model)
        if ready is None:
            assert settings is not None
            parts = _behind_gains(task, link)
            ready = stages.new_estimator(task, name, parts)
            stages.train_estimator(task, name, ready, parts, settings)
        rate = stages.held_out(task, ready.to(task.device), parts, frames, n)
    kind: Config = {"estimator": name, "bound": _MEANINGS[name][0]}
    task.folder.report({**kind, **rate.reported(), **stages.input_report(link.process)})
    return Capacity(**vars(rate), **kind, process=link.process, channel=title(link.config))


def _behind_gains(task: Task, link: Link) -> Splits:
    """The samples, behind a receiver if the link needs one to estimate its gains, as OFDM does."""
    if link.needs_receiver:
        layout = link.splits.training.layout(task.generator(Purpose.SET_UP))
        if fit := link.fit_receiver(NeuralTrellis(1, layout=layout).to(task.device), task.seed):
            return link.observed_by(Received(fit.receiver))
    return link.splits


def _ready(task: Task, name: str, link: Link, spec: DecoderSpec | None) -> Estimator | None:
    """The estimator, if it needs no training."""
    if name == "exact":
        return DecoderRate(analytic(link.simulator, link.process))
    if spec:
        if name == "decoder":
            return DecoderRate(spec.model)
        if name == "mine" and isinstance(spec.model, MINE):
            return MutualInformation(spec.model)
    return None
