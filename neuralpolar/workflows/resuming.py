"""What a training takes from an earlier run, and what it clears of that run's files."""

from pathlib import Path

from neuralpolar.checks import Config, InputError, first_line
from neuralpolar.files import PathLike
from neuralpolar.formats.descriptions import title
from neuralpolar.formats.model_file import restored, stored_process
from neuralpolar.models.base import Model
from neuralpolar.models.learned import is_trained
from neuralpolar.training.checkpoint_file import KEY, read_checkpoint
from neuralpolar.training.fit import clear_curves
from neuralpolar.training.link import Link
from neuralpolar.training.settings import Settings, model_settings
from neuralpolar.workflows.outcome import MODEL, PICTURE
from neuralpolar.workflows.run_folder import CHECKPOINT, RunFolder, differences, resumed_folder

STAGES = INPUT_STAGE, DINE_STAGE = "input.ckpt", "dine.ckpt"
_PRODUCTS = MODEL, CHECKPOINT, *STAGES


class Resumption:
    """What `resume` and `out` ask of a training.

    Attributes:
        earlier: The checkpoint to continue, if there is one.
        restarted: Or else the folder of a run that ended before its first checkpoint, if any.
        stored: The provenance in the checkpoint, or nothing.
    """

    def __init__(self, resume: PathLike | bool | None, out: PathLike | None) -> None:
        self.earlier = earlier = EarlierRun.find(resume, out)
        self.restarted = None if earlier else resumed_folder(resume, out)
        self.stored = earlier.provenance if earlier else {}
        self.out = out or self.restarted or (earlier.path.parent if earlier else None)

    def check(self, folder: RunFolder, model: Model, link: Link, settings: Settings) -> None:
        if self.earlier:
            self.earlier.check_continued_by(model, link, settings)
        elif is_trained(model) and not self.restarted:  # a new start would replace its weights
            folder.check_free(_PRODUCTS)

    def claim(self, folder: RunFolder, link: Link, settings: Config) -> None:
        """Write the settings to the folder, and clear it unless its run is continued."""
        if not folder.path:
            return
        folder.describe(resume=None, channel=link.config, **settings)
        if settings["input"].get("process") == "learned":
            folder.settings["input"] = settings["input"]
        if self.restarted:
            folder.check_unchanged("trainer.devices", "trainer.num_nodes")
        is_home = self.earlier and self.earlier.path.resolve().parent == folder.path.resolve()
        folder.claim(_PRODUCTS, continues := bool(self.restarted or is_home))
        if not continues:
            clear_curves(folder.path)
            folder.remove(CHECKPOINT, PICTURE, *STAGES)


class EarlierRun:
    """What a checkpoint says of its run. Nothing is allocated or executed on its word.

    Attributes:
        model: Its architecture, with the best weights so far.
    """

    def __init__(self, path: Path) -> None:
        self.path, stored = path, read_checkpoint(path)[KEY]
        if "architecture" not in stored:
            raise InputError(f"{path} holds no decoder; resume from its folder")
        try:
            self.model = restored(stored, stored["best"]["weights"])
            self.provenance: Config = stored["provenance"]
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path} is damaged: {first_line(error)}") from None
        if not _has_settings(self.provenance):
            raise InputError(f"{path} is damaged: it lacks its settings")
        self.process = stored_process(stored)

    @classmethod
    def find(cls, resume: PathLike | bool | None, out: PathLike | None) -> "EarlierRun | None":
        """The checkpoint that `resume` means, unless that run ended before it wrote one."""
        named = (out if resume else None) if isinstance(resume, bool) else resume
        if named is None:
            return None
        path = Path(named).expanduser()
        path = path / CHECKPOINT if path.is_dir() or resume is True else path
        return None if path.name == CHECKPOINT and not path.exists() else cls(path)

    def check_continued_by(self, model: Model, link: Link, settings: Settings) -> None:
        path, channel = self.path, self.provenance["channel"]
        now = {key: value for key, value in model_settings(model).items() if value != "auto"}
        for key, before, _ in differences(model_settings(self.model), now):
            raise InputError(f"{path} has model.{key}={before}; resume cannot change that")
        for key in "optimizer", "dine_steps":
            if vars(settings)[key] != self.provenance["trainer"].get(key, 0):
                raise InputError(f"{path} has another trainer.{key}; resume cannot change that")
        if not link.is_described_by(self.provenance):
            raise InputError(f"{path} was trained on {title(channel)}; resume needs that")
        link.check_unseen_by(str(path), self.provenance)
        if link.config.get("delay", 0) != channel.get("delay", 0):
            raise InputError(f"{path} was trained with another channel.delay; resume needs that")


def _has_settings(provenance: object) -> bool:
    match provenance:
        case {"seed": _, "teacher": _, "channel": {}, "trainer": {**keys}}:
            return keys.keys() <= Settings.__annotations__.keys()
    return False
