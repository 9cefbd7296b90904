"""Learned models as safetensors files that describe themselves."""

import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open

from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.sources import Layout
from neuralpolar.checks import InputError, first_line, flag, whole_number
from neuralpolar.files import PathLike, check_format, existing_file, write_atomically
from neuralpolar.formats.shipped import shipped_models
from neuralpolar.models.equaliser import Equaliser
from neuralpolar.models.learned import ARCHITECTURES, LearnedModel
from neuralpolar.models.shortener import Shortener
from neuralpolar.recordings.front_end import FrontEnd

VERSION = 3


def describe(model: LearnedModel) -> dict[str, Any]:
    """Plain values from which `build` makes the same architecture."""
    added = {
        "equaliser": model.equaliser and model.equaliser.options,
        "shortener": model.shortener and model.shortener.options,
        "front_end": model.front_end and model.front_end.described(),
    }
    start = (
        {} if not model.process or model.process.start is None else {"start": model.process.start}
    )
    return {
        # The lowest version that holds the model, so that earlier releases can read it too.
        "version": 3 if added["shortener"] or start else 2 if any(added.values()) else 1,
        "architecture": model.architecture,
        "options": model.options,
        "layout": {**asdict(model.layout), "shape": list(model.layout.shape)},
        "process": model.process.table if model.process else None,
        **start,
        **{key: value for key, value in added.items() if value},
    }


def build(description: dict[str, Any]) -> LearnedModel:
    kind = ARCHITECTURES.get(description["architecture"])
    if kind is None:
        raise InputError(
            f"architecture={description['architecture']!r} is unknown; a class of your own must "
            "be imported first, as by imports=[MODULE]"
        )
    given = description["layout"]
    layout = Layout(
        whole_number("bits_per_symbol", given["bits_per_symbol"], 1),
        tuple(whole_number("shape", size, 1) for size in given["shape"]),
        flag("is_complex", given["is_complex"]),
        flag("variable_length", given.get("variable_length", False)),
    )
    model = kind(**description["options"], layout=layout, process=stored_process(description))
    if description.get("equaliser"):
        model.start_from(Equaliser(layout, **description["equaliser"]), model.reader.window)
    if description.get("shortener"):
        model.start_behind(Shortener(layout, **description["shortener"]))
    if description.get("front_end"):
        model.front_end = FrontEnd.from_description(description["front_end"])
    return model


def stored_process(description: dict[str, Any]) -> InputProcess | None:
    table = description.get("process")
    return None if table is None else InputProcess(table, description.get("start"))


def check_storable(model: Any) -> None:
    if type(model) not in ARCHITECTURES.values():
        raise InputError(
            f"a {type(model).__name__} cannot be saved; files hold {', '.join(ARCHITECTURES)}"
        )


def save(model: LearnedModel, path: PathLike) -> None:
    """Write a learned model, with all that `load` needs to rebuild it."""
    check_storable(model)
    header = {
        "format": "neuralpolar-model",
        **describe(model),
        "provenance": model.provenance,
    }
    weights = {name: value.cpu().contiguous() for name, value in model.state_dict().items()}
    write_atomically(path, safetensors.torch.save(weights, {"neuralpolar": json.dumps(header)}))


def load(path: PathLike, device: torch.device | str = "cpu") -> LearnedModel:
    """Read a model file, or a shipped model such as "ising-nsc". No code in the file is run.

    Examples:
        >>> npl.save(npl.load("ising-nsc"), "copy.safetensors")
        >>> npl.load("copy.safetensors").architecture
        'nsc'
    """
    file = _locate(path)
    if file.suffix == ".ckpt":
        raise InputError(f"{file} is for resuming training; use the model.safetensors beside it")
    try:
        with safe_open(file, "pt") as stored:
            header = json.loads((stored.metadata() or {}).get("neuralpolar", "null"))
            weights = {name: stored.get_tensor(name).clone() for name in stored.keys()}  # noqa: SIM118
    except (SafetensorError, ValueError, RecursionError) as error:
        raise InputError(
            f"model file {file} is truncated or not safetensors: {first_line(error)}"
        ) from None
    check_format(file, header, "model", VERSION)
    try:
        # Nothing is allocated on the header's word: the weights themselves become the parameters.
        with torch.device("meta"):
            model = build(header)
        dtypes = {name: value.dtype for name, value in model.state_dict().items()}
        weights = {name: value.to(dtypes.get(name)) for name, value in weights.items()}
        model.load_state_dict(weights, assign=True)
        model.provenance = dict(header["provenance"])
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        detail = " ".join(str(error).split())[:200]
        raise InputError(f"model file {file} is damaged or foreign: {detail}") from None
    if not all(value.isfinite().all() for value in weights.values()):
        raise InputError(f"model file {file} is damaged: it holds NaN or infinite weights")
    return model.to(device).eval()


def _locate(path: PathLike) -> Path:
    """A bare name means a shipped model, unless there is a file of that name."""
    if isinstance(path, str) and re.fullmatch(r"[\w-]+", path) and not Path(path).is_file():
        shipped = shipped_models()
        if path in shipped:
            return shipped[path]
        if not Path(path).exists():
            raise InputError(
                f"model {path} is neither a file nor one of the shipped {', '.join(shipped)}"
            )
    return existing_file(path, "model")
