"""What `encode`, `transmit` and `decode` share: what a file holds, and who decodes it."""

from pathlib import Path
from typing import Any

from neuralpolar.checks import InputError, one_of
from neuralpolar.cli.channels import open_link
from neuralpolar.cli.decoders import DECODERS, applicable, entrants
from neuralpolar.cli.job import Job
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.formats.model_file import load
from neuralpolar.models import LLR, Model
from neuralpolar.readers.array_file import ArrayFile
from neuralpolar.readers.arrays import Array

BITS_AT_ONCE = 2**20
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".csv", ".tsv")


def holds_messages(job: Job, path: Path) -> bool:
    content = one_of("content", job.config["content"], ("auto", "file", "messages"))
    return content == "messages" or (content == "auto" and path.suffix.lower() in _ARRAY_SUFFIXES)


def chosen_array(job: Job, file: ArrayFile, defaults: tuple[str, ...]) -> Array:
    """The array in `source`, with a single row or column as a plain series."""
    columns = job.config["columns"]
    array = file.choose("columns" if file.table else "key", columns, job.config["key"], defaults)
    if job.config["transpose"] or (len(array.shape) == 2 and len(array) == 1):
        array = array.transposed()
    return array.mapped(lambda rows: rows[:, 0]) if array.shape[1:] == (1,) else array


def model_for(job: Job, code: PolarCode) -> Model | None:
    """The model that the settings name, if any, once it is known to fit the code."""
    config: dict[str, Any] = job.config
    name, path = config["decoder"], config["checkpoint"]
    if name is None and (path is not None or config.get("channel")):
        name = "neural" if path is not None else ""
    if name is None:
        return None
    if name and one_of("decoder", name, (*DECODERS, "llr")) == "llr":
        process = getattr(code, "process", None)
        model: Model = LLR(
            config["check_node"], None, process, positive_means=config["positive_means"]
        )
    elif job.was_given("positive_means"):
        raise InputError("positive_means is for decoder=llr")
    elif name == "neural":
        if path is None:
            raise InputError("decoder neural needs a learned model; add checkpoint=FILE")
        model = load(str(path), job.device)
    elif not config.get("channel"):
        raise InputError(f"decoder {name} needs the channel's law; add channel=NAME")
    else:
        link = open_link(config["channel"], code.rate).with_input(getattr(code, "process", None))
        model = entrants(job, name or applicable(link, {}, None)[-1], link, {})[0].model
    try:
        Decoder(code, model)
    except InputError as error:
        who = path if name == "neural" else "the decoder"
        raise InputError(f"{config['code']['path']} does not fit {who}: {error}") from None
    return model
