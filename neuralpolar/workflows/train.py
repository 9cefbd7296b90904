"""Learning a decoder from samples."""

import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from neuralpolar import __version__
from neuralpolar.channels.inputs import InputProcess, describe, input_settings
from neuralpolar.checks import Config, InputError
from neuralpolar.devices import DeviceLike
from neuralpolar.display import LOG, silenced
from neuralpolar.files import PathLike
from neuralpolar.formats.descriptions import title
from neuralpolar.formats.model_file import check_restorable
from neuralpolar.models import NSC, Model
from neuralpolar.models.architectures import accepted, remade
from neuralpolar.models.learned import sizes_of
from neuralpolar.models.mine import MINE
from neuralpolar.seeds import Purpose, seeded_globals
from neuralpolar.training.closed_form import make_ready, wants_equaliser
from neuralpolar.training.distillation import Distillation, TrellisTeacher
from neuralpolar.training.fit import fit, split_options
from neuralpolar.training.input_policy import LearnedInput
from neuralpolar.training.link import ChannelLike, Link, as_link
from neuralpolar.training.losses import check_teachable
from neuralpolar.training.module import DecoderTraining
from neuralpolar.training.parallel import check_slurm, placement, slurm_rank
from neuralpolar.training.settings import Settings, model_settings, preset, preset_name
from neuralpolar.training.sizing import free_sizes, sized
from neuralpolar.training.start import Start, layout_for, named_lengths, preset_for, settled, suited
from neuralpolar.training.tiles import training_mode
from neuralpolar.workflows import stages
from neuralpolar.workflows.decoders import DecoderSpec
from neuralpolar.workflows.outcome import MODEL, Run, finish_run, store
from neuralpolar.workflows.resuming import DINE_STAGE, INPUT_STAGE, STAGES, EarlierRun, Resumption
from neuralpolar.workflows.run_folder import CHECKPOINT
from neuralpolar.workflows.task import Task

_SMOOTHING = 0.02
# Stands in the provenance for a teacher that came as an object.
_UNNAMED = "(a model in memory)"


def train(
    channel: ChannelLike | Link,
    model: str | Model | Callable[..., Model] | None = None,
    *,
    process: InputProcess | LearnedInput | str | None = None,
    teacher: Model | PathLike | None = None,
    seed: int | None = None,
    device: DeviceLike = "auto",
    out: PathLike | None = None,
    overwrite: bool = False,
    resume: PathLike | bool | None = None,
    progress: bool = True,
    **options: Any,
) -> Run:
    """Learn a decoder from samples of a channel, and measure it on others.

    Args:
        channel: A simulator, any callable x -> y, or a `Capture`.
        model: "nsc", "neural_trellis", "neural_drift", "mine", "dine", "nsc_paper" or "nsc_large".
            The default is "neural_trellis" on a recording or an OFDM link, "neural_drift" if
            outputs vary in length, and otherwise "nsc". Or any model, which is trained in place.
            An untrained one that does not fit the channel's outputs is built again to fit, and a
            trained one gets a new equaliser if this link needs one. Or a class or function, which
            may take `layout` and `process`.
            A trellis with sizes that are "auto" is replaced, so take the result from `Run.model`.
        process: The input: None for uniform bits, an `InputProcess`, or "learned" or a
            `LearnedInput` to look for the best one first.
        teacher: A model, or its file, whose posteriors replace the hard bits as targets. By default
            an "nsc" gets a trellis that is trained on the spot.
        seed: Fixes every random draw, as the command's `seed` does. By default it is 0.
        device: "auto", "cpu", "cuda", "cuda:N" or "mps".
        out: A folder for the model, its checkpoint and its curves. Without it nothing is written.
        overwrite: Whether results that are already in `out` may be replaced.
        resume: The folder or checkpoint of a run to continue, whose settings fill in what you
            leave out. True continues the run in `out`, or starts it if there is none.
        progress: Whether to show a bar in a terminal or a notebook.
        **options: The `trainer` keys of the command, such as `steps`, `batch_size`, `n`,
            `learning_rate`, `devices` and `num_nodes`. Any other goes to the Lightning `Trainer`
            that trains the decoder, such as `callbacks`, `logger`, `max_time` or
            `accumulate_grad_batches`.

    Examples:
        >>> run = npl.train(npl.channels.BSC(0.1), "mine", steps=100)
        >>> round(run.information_rate, 2)  # the capacity is 0.531
        0.53
    """
    resumed, (keys, lightning) = Resumption(resume, out), split_options(options)
    earlier, stored = resumed.earlier, resumed.stored
    seed = stored.get("seed", 0) if seed is None else seed
    trainer = stored.get("trainer", {}) | keys
    task = Task(seed, device, resumed.out, overwrite, progress)
    processes = trainer.get("devices", 1), trainer.get("num_nodes", 1)
    check_slurm(*processes)
    if rank := slurm_rank(*processes):
        task = task.of_rank(rank.overall, rank.local)
    teacher_name, teacher_spec = _teacher(teacher, stored)

    is_quiet = bool(rank and rank.overall)
    with seeded_globals(task.generator(Purpose.SET_UP)), training_mode(), silenced(is_quiet):
        link = as_link(channel).at_lengths(*stored.get("lengths", ()))
        link = link if isinstance(channel, Link) else named_lengths(link, keys)
        link, wanted = _input(link, process, model, earlier, teacher_spec)
        if teacher_spec:
            teacher_spec.check_fits(task, link)
        if model is None or model == "auto":
            suitable = "nsc" if teacher_spec else preset_for(link)
            model = partial(remade, earlier.model) if earlier else suitable
        make = preset(model).make if isinstance(model, str) else model
        like = earlier.model if earlier else teacher_spec.model if teacher_spec else None
        learner = _build(task, link, make, like)
        name = model if isinstance(model, str) else preset_name(learner)
        asked = Settings.of(**preset(name).settings | trainer)
        resumed.check(task.folder, learner, link, asked)
        _check(task, learner, link, asked, teacher_spec)
        free = stored.get("sized", []) if earlier else free_sizes(learner)
        recorded: Config = {"input": input_settings(link.process), "teacher": teacher_name}
        recorded |= {"lengths": list(link.lengths)} if link.lengths else {}

        # The folder is claimed once all is known to be in order, and before anything takes long.
        seconds = 0.0
        if wanted:
            default = LearnedInput("dine" if asked.dine_steps else "decoder", None, _SMOOTHING)
            search = stages.InputSearch(task, link, wanted, default, isinstance(learner, MINE))
            recorded["input"], likely = search.config, settled(asked, learner, link)
            resumed.claim(task.folder, link, _sizes(learner, likely) | recorded)
            link = link.with_input(search.run(task.folder.file(INPUT_STAGE)))
            learner, seconds = _build(task, link, make, like), search.seconds
        sized_before = learner.provenance.get("sized", [])
        start = make_ready(learner, link, asked, task.seed, like, sized_before)
        if not wanted:
            resumed.claim(task.folder, link, _sizes(learner, start.settings) | recorded)
        free = free or (sized_before if start.is_new else [])

        seconds += _follow_recipes(task, start, teacher_spec, bool(earlier))
        learner.provenance |= _sizes(learner, start.settings) | recorded | {"seed": task.seed}
        learner.provenance |= {"sized": free} if free else {}
        training = DecoderTraining(start, link)
        training.earlier_seconds = seconds
        steps = _fit(task, training, link, earlier, lightning)
        run = finish_run(task, _sized(task, training, link, free), training, link, steps)
    task.folder.remove(*STAGES)
    return run


def _teacher(
    teacher: Model | PathLike | None, stored: Config
) -> tuple[str | None, DecoderSpec | None]:
    """What the provenance calls the teacher, and its model. A resumed run keeps its own."""
    if teacher is None and (teacher := stored.get("teacher")) == _UNNAMED:
        raise InputError("this run had a teacher; give it again as teacher=")
    if teacher is None:
        return None, None
    is_file = isinstance(teacher, str | os.PathLike)
    return str(teacher) if is_file else _UNNAMED, DecoderSpec.of(teacher)


def _input(
    link: Link,
    process: object,
    model: object,
    earlier: EarlierRun | None,
    teacher_spec: DecoderSpec | None,
) -> tuple[Link, LearnedInput | None]:
    """The link with its input, and the search for one. A checkpoint or a teacher fixes it."""
    fixed, wanted = stages.split_input(process)
    bound = {str(earlier.path): earlier.process} if earlier else {}
    bound |= {teacher_spec.name: teacher_spec.model.process} if teacher_spec else {}
    for name, stored in bound.items():
        if process is not None and not (wanted.may_find(stored) if wanted else fixed == stored):
            raise InputError(f"{name} is made for {describe(stored)}; leave out process=")
        fixed, wanted = stored, None
    if process is None and not bound and isinstance(model, Model):
        fixed = model.process
    return link.with_input(fixed), wanted


def _build(task: Task, link: Link, make: Any, like: Model | None) -> Model:
    """Build the model if `make` is a class or a function, and suit it to the link."""
    layout = layout_for(link, make, like, task.generator(Purpose.SET_UP))
    if callable(make) and not isinstance(make, Model):
        make = make(**accepted(make, layout, link.process))
    return suited(make, layout, link.process).to(task.device)


def _check(
    task: Task, model: Model, link: Link, asked: Settings, teacher_spec: DecoderSpec | None
) -> None:
    """Refuse what cannot work, before the folder is touched."""
    placement(asked, task.device)
    if task.folder.path:
        check_restorable(model)
    if teacher_spec:
        check_teachable(model)
    if asked.dine_steps and (not isinstance(model, NSC) or model.reader.window):
        raise InputError(
            "DINE embeds one output at a time for an nsc; use model=dine, with window=0"
        )
    wants_equaliser(model, link, asked)


def _sizes(model: Model, settings: Settings) -> Config:
    return {"model": sizes_of(model_settings(model)), "trainer": vars(settings).copy()}


def _follow_recipes(
    task: Task, start: Start, teacher_spec: DecoderSpec | None, is_resumed: bool
) -> float:
    """Learn E inside DINE if that is asked for, and find a teacher. Return the seconds taken."""
    begun = time.perf_counter()
    start.model.provenance = {"release": __version__, **start.link.provenance()}
    if start.settings.dine_steps:
        start.follow(stages.DineEmbedding(task, task.folder.file(DINE_STAGE), is_resumed))
    trellis = TrellisTeacher(start.is_new and not is_resumed)
    start.follow(Distillation(teacher_spec.model) if teacher_spec else trellis)
    return time.perf_counter() - begun


def _sized(task: Task, training: DecoderTraining, link: Link, free: list[str]) -> Model:
    """The trained model, or the smallest trellis as good if some of its sizes are `free`."""
    if not free:
        return training.model
    with task.progress("sizing the trellis"):
        model = sized(training.model, free, link, training.settings, task.seed)
    model.provenance = training.model.provenance
    return model


def _fit(
    task: Task, training: DecoderTraining, link: Link, earlier: EarlierRun | None, lightning: Config
) -> int:
    """Train, and return the steps taken. After Ctrl-C, store the best weights so far."""
    model, checkpoint = training.model, task.folder.file(CHECKPOINT)
    count = training.settings.devices * training.settings.num_nodes
    where = f"{count} processes on {task.device}" if count > 1 else task.device
    LOG.info("training %s on %s (%s)", DecoderSpec.of(model).label, title(link.config), where)
    bar, resume = partial(task.progress, "training"), earlier.path if earlier else None
    try:
        return fit(training, task.device, task.folder.path, bar, checkpoint, resume, **lightning)
    except KeyboardInterrupt:
        if task.folder.path and training.restore_best(checkpoint):
            best = training.best
            result = {"interrupted": True, "best_step": best["step"]}
            result["validation_rate"] = best["rate"]
            store(task, model, result)
            saved = task.folder.path / MODEL
            LOG.info("wrote %s, with the weights of step %s", saved, best["step"])
        raise
