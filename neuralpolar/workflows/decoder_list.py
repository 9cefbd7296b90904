"""From the `decoders` of a comparison to the models that enter it on each channel."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from neuralpolar.checks import Config, InputError, as_list
from neuralpolar.codes.polar import PolarCode
from neuralpolar.design.request import Request
from neuralpolar.display import LOG
from neuralpolar.training.link import Link
from neuralpolar.workflows.decoders import (
    DECODERS,
    NO_DECODER,
    DecoderSpec,
    Ingredients,
    applicable,
)
from neuralpolar.workflows.task import Task


@dataclass(frozen=True)
class Entry:
    """One of the `decoders`: a `name` of `DECODERS` or "exact", a model's `spec`, or one to train.

    Attributes:
        options: Its own `process`, if it has one, and the other arguments of `train`.
    """

    label: str | None
    options: Config
    name: str | None = None
    spec: DecoderSpec | None = None

    @classmethod
    def of(cls, entry: object) -> "Entry":
        options: Config = dict(entry) if isinstance(entry, Mapping) else {"decoder": entry}
        label = None if (text := options.pop("label", None)) is None else str(text)
        if ("decoder" in options) == ("model" in options):
            raise InputError(
                f"decoders holds {entry}; give it either a decoder or a model to train"
            )
        if "model" in options:
            return cls(label, options)
        is_named = (decoder := options.pop("decoder")) in (*DECODERS, "exact")
        if stray := set(options) - ({"process"} if is_named else set()):
            raise InputError(f"{min(stray)} does not go with decoder={decoder}; leave it out")
        return cls(label, options, *((decoder,) if is_named else (None, DecoderSpec.of(decoder))))


class DecoderList:
    """The entries of a comparison, and the models that it has trained for them so far."""

    def __init__(
        self, decoders: object, task: Task, continues: bool, check_node: str, tolerance: float
    ) -> None:
        self.task, self.continues, self.arithmetic = task, continues, (check_node, tolerance)
        self._trained: dict[Hashable, DecoderSpec] = {}
        if isinstance(decoders, Mapping):
            pairs = as_list("decoders", list(decoders.items()))
            self.entries = [replace(Entry.of(entry), label=str(label)) for label, entry in pairs]
        else:
            self.entries = _told_apart(list(map(Entry.of, as_list("decoders", decoders))))
        self.models = [entry.spec.model for entry in self.entries if entry.spec]

    def specs_for(self, link: Link, code: PolarCode | Request) -> Iterator[DecoderSpec]:
        """Each decoder, checked against the link and on the task's device."""
        exact = applicable(link.simulator, link.process, code.wrapping)
        if code.segment:  # with it, the trellis can only equalise
            exact = ["equalised" if name == "sct" else name for name in exact]
        learned = {
            number: (entry.spec or self._train(number, link)).for_link(
                self.task, link, code.length, code.order, code.mean_power
            )
            for number, entry in enumerate(self.entries)
            if not entry.name
        }
        if not (learned or exact) and all(entry.name == "exact" for entry in self.entries):
            raise InputError(NO_DECODER)
        first = next((spec.model for spec in learned.values()), None)
        for number, entry in enumerate(self.entries):
            specs: Iterable[DecoderSpec] = [learned[number]] if number in learned else []
            if entry.name:
                process = link.with_input(entry.options.get("process", link.process)).process
                parts = Ingredients(link.simulator, process, *self.arithmetic, first)
                names = exact if entry.name == "exact" else [entry.name]
                specs = [DecoderSpec.named(name, parts) for name in names]
            for spec in specs:
                spec.model.to(self.task.device)
                yield replace(spec, label=entry.label or spec.label)

    def _train(self, number: int, link: Link) -> DecoderSpec:
        """Train an entry once for each channel, whatever the codes, in a folder of its own."""
        from neuralpolar.workflows.train import train  # Lightning loads slowly

        key = number, repr(link.config), link.fingerprint or repr(link.channel)
        if key not in self._trained:
            task, entry = self.task, self.entries[number]
            LOG.info("training %s", entry.label or entry.options["model"])
            options: Config = {"process": link.process, "seed": task.seed} | entry.options
            if folder := task.folder.file(f"models/{len(self._trained)}"):
                options |= {"out": folder, "resume" if self.continues else "overwrite": True}
            run = train(link, device=task.device, progress=task.shows_progress, **options)
            self._trained[key] = DecoderSpec.of(run.model)
        return self._trained[key]


def _told_apart(entries: Sequence[Entry]) -> list[Entry]:
    """Label models of one kind by their files, or else by number."""
    specs = {i: entry.spec for i, entry in enumerate(entries) if entry.spec and not entry.label}
    labels, names = [spec.label for spec in specs.values()], [spec.name for spec in specs.values()]
    if len(set(labels)) < len(labels):
        is_clear = len(set(names)) == len(names)
        labels = names if is_clear else [f"{label} {i + 1}" for i, label in enumerate(labels)]
    by_place = dict(zip(specs, labels, strict=True))
    return [replace(entry, label=by_place.get(i, entry.label)) for i, entry in enumerate(entries)]
