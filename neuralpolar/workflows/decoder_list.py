"""From the `decoders` of a comparison to the models that enter it on each channel."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from neuralpolar.checks import InputError, as_list
from neuralpolar.codes.nr import NRCode
from neuralpolar.display import LOG
from neuralpolar.training.link import Link
from neuralpolar.workflows.decoders import NAMED, NO_DECODER, Entrant, applicable, exact
from neuralpolar.workflows.task import Task


@dataclass(frozen=True)
class Entry:
    """One of the `decoders`.

    Attributes:
        decoder: An exact decoder's name, or a model. None if it is still to be trained.
        options: Its own `process`, if it has one, and the other arguments of `train`.
    """

    label: str | None
    decoder: str | Entrant | None
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any) -> "Entry":
        options = dict(given) if isinstance(given, Mapping) else {"decoder": given}
        label = None if (own := options.pop("label", None)) is None else str(own)
        if ("decoder" in options) == ("model" in options):
            raise InputError(
                f"decoders holds {given}; give it either a decoder or a model to train"
            )
        if "model" in options:
            return cls(label, None, options)
        is_named = (decoder := options.pop("decoder")) in (*NAMED, "exact")
        if stray := set(options) - ({"process"} if is_named else set()):
            raise InputError(f"{min(stray)} does not go with decoder={decoder}; leave it out")
        return cls(label, decoder if is_named else Entrant.of(decoder), options)


class Lineup:
    """The entries, and the `check_node` and `tolerance` of the exact ones as `arithmetic`."""

    def __init__(self, decoders: Any, task: Task, continues: bool, *arithmetic: Any) -> None:
        self.task, self.continues, self.arithmetic = task, continues, arithmetic
        self._trained: dict[Any, Entrant] = {}
        if isinstance(decoders, Mapping):
            given = as_list("decoders", list(decoders.items()))
            self.entries = [replace(Entry.of(own), label=str(label)) for label, own in given]
        else:
            self.entries = _told_apart(list(map(Entry.of, as_list("decoders", decoders))))

    @property
    def models(self) -> list[Any]:
        return [own.decoder.model for own in self.entries if isinstance(own.decoder, Entrant)]

    @property
    def iterates(self) -> bool:
        kinds = (getattr(own.decoder, "decoder", own.decoder) for own in self.entries)
        return not {"bp", "ldpc"}.isdisjoint(kinds)

    def on(self, link: Link, code: Any) -> Iterator[Entrant]:
        """Each checked against the link, and on the task's device."""
        every = applicable(link, code.wrapping)
        if isinstance(code, NRCode):  # with it, the trellis can only equalise
            every = ["equalised" if own == "sct" else own for own in every]
        chosen: list[tuple[Entry, str | Entrant]] = []
        for number, entry in enumerate(self.entries):
            if isinstance(own := entry.decoder or self._train(number, link), Entrant):
                chosen.append((entry, own.on(self.task, link, code.length, code.order)))
            else:
                chosen += [(entry, name) for name in (every if own == "exact" else [own])]
        if not chosen:
            raise InputError(NO_DECODER)
        learned = [own for _, own in chosen if isinstance(own, Entrant)]
        for entry, own in chosen:
            if not isinstance(own, Entrant):
                process = entry.options.get("process", link.process)
                own = exact(own, link.with_input(process), *self.arithmetic, learned=learned)
            own.model.to(self.task.device)
            yield replace(own, label=entry.label or own.label)

    def _train(self, number: int, link: Link) -> Entrant:
        """Once for each channel, whatever the codes. Each run is kept in a folder of its own."""
        from neuralpolar.workflows.train import train  # Lightning loads slowly

        if (key := (number, repr(link.config), repr(link.channel))) not in self._trained:
            task, entry = self.task, self.entries[number]
            LOG.info("training %s", entry.label or entry.options["model"])
            options: dict[str, Any] = {"process": link.process, "seed": task.seed} | entry.options
            if folder := task.path(f"models/{len(self._trained)}"):
                options |= {"out": folder, "resume" if self.continues else "overwrite": True}
            run = train(link, device=task.device, progress=task.shows_progress, **options)
            self._trained[key] = Entrant.of(run.model)
        return self._trained[key]


def _told_apart(entries: Sequence[Entry]) -> list[Entry]:
    """Models of one kind are labelled by their files, or else by number."""
    models = {
        place: own.decoder
        for place, own in enumerate(entries)
        if isinstance(own.decoder, Entrant) and not own.label
    }
    labels, names = [own.label for own in models.values()], [own.name for own in models.values()]
    if len(set(labels)) < len(labels):
        is_clear = len(set(names)) == len(names)
        labels = names if is_clear else [f"{own} {i + 1}" for i, own in enumerate(labels)]
    given = dict(zip(models, labels, strict=True))
    return [replace(own, label=given.get(place, own.label)) for place, own in enumerate(entries)]
