"""Learned models as safetensors files that describe themselves."""

import hashlib
import json
import re
from dataclasses import asdict
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from neuralpolar.channels.base import is_users
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.layout import MOST_CARRIERS, MOST_SYMBOLS, Layout, Slot
from neuralpolar.checks import Config, InputError, first_line, flag, whole_number
from neuralpolar.devices import DeviceLike, as_device
from neuralpolar.equalisers.shortener import Shortener
from neuralpolar.files import PathLike, check_format, data_folder, existing_file, write_new
from neuralpolar.models import architectures
from neuralpolar.models.base import Model
from neuralpolar.models.received import Received

VERSION = 5
_CHECKSUM = "sha256"
# What building a model from a damaged description can raise.
_DAMAGE = LookupError, TypeError, ValueError, RuntimeError, AttributeError, ArithmeticError
_LATER_KEYS = "clustered", "slot"
_LATER_OPTIONS = {"kind", "is_shaped", "knee", "grid", "shift", "shares"}
_LATEST_OPTIONS = {"turn", "follows_mixing", "alphabets"}
_RECEIVERS = {
    "linear": "neuralpolar.equalisers.linear:Equaliser",
    "coherent": "neuralpolar.equalisers.coherent:Coherent",
    "adaptive": "neuralpolar.links.ofdm.adaptive:Adaptive",
}
_FRONT_END = "neuralpolar.links.synchronisation.front_end:FrontEnd"
_OFDM_FRONT_END = "neuralpolar.links.ofdm.grid:OFDMFrontEnd"


def describe(model: Model) -> Config:
    """Plain values from which `restored` makes the same architecture."""
    receiver, shortener = model.fitted_receiver, model.shortener
    # A linear equaliser has no name in files.
    kind = {"kind": receiver.kind} if receiver and receiver.kind != "linear" else {}
    added = {
        "equaliser": receiver and kind | receiver.options,
        "shortener": shortener and shortener.options,
        "front_end": model.front_end and model.front_end.described(),
    }
    state = model.process.start if model.process else None
    start = {} if state is None else {"start": state}
    # The lowest version that holds the model, so that earlier releases can read it too.
    version = 3 if added["shortener"] or start else 2 if any(added.values()) else 1
    layout = {**asdict(model.layout), "shape": list(model.layout.shape)}
    named = {*(added["equaliser"] or ()), *(added["front_end"] or ())}
    is_later = model.layout.clustered or model.layout.slot or named & _LATER_OPTIONS
    front: Any = added["front_end"] or {}
    has_prefixes = type(front.get("grid", {}).get("cyclic_prefix")) is list
    is_latest = type(model) is Received or named & _LATEST_OPTIONS or has_prefixes
    return {
        "version": 5 if is_latest else 4 if is_later else version,
        "architecture": architectures.architecture_of(type(model)),
        "options": architectures.options_of(model),
        "layout": {key: value for key, value in layout.items() if value or key not in _LATER_KEYS},
        "process": model.process.table if model.process else None,
        **start,
        **{key: value for key, value in added.items() if value},
    }


def restored(description: Config, weights: dict[str, Tensor]) -> Model:
    """Build a stored model. Nothing is allocated until the weights are found to fit it."""
    kind = architectures.kind_named(str(description["architecture"]))
    try:
        with torch.device("meta"):
            model = _built(kind, description)
    except (NotImplementedError, RuntimeError):
        if not is_users(kind):  # a user's constructor may need values
            raise
    else:
        dtypes = {name: value.dtype for name, value in model.state_dict().items()}
        typed = {name: value.to(dtypes.get(name)) for name, value in weights.items()}
        model.load_state_dict(typed, assign=True)
    if is_users(kind):  # it may hold tensors that are not among its weights
        with torch.random.fork_rng([]):
            model = _built(kind, description)
        model.load_state_dict(weights)
    return model


def _built(kind: type[Model], description: Config) -> Model:
    stored = description["layout"]
    layout = Layout(
        whole_number("bits_per_symbol", stored["bits_per_symbol"], 1),
        tuple(whole_number("shape", size, 1) for size in stored["shape"]),
        flag("is_complex", stored["is_complex"]),
        flag("variable_length", stored.get("variable_length", False)),
        flag("clustered", stored.get("clustered", False)),
        _slot(**stored["slot"]) if "slot" in stored else None,
    )
    receiver = None
    if options := dict(description.get("equaliser") or {}):
        receiver = resolve_name(_RECEIVERS[options.pop("kind", "linear")])(layout, **options)
    if receiver and kind is Received:
        model: Any = Received(receiver)
    else:
        fitted = architectures.accepted(kind, layout, stored_process(description))
        model = kind(**description["options"], **fitted)
        if receiver:
            model.start_from(receiver, model.reader.window)
    if description.get("shortener"):
        model.start_behind(Shortener(layout, **description["shortener"]))
    if front := description.get("front_end"):
        front_end = resolve_name(_OFDM_FRONT_END if "grid" in front else _FRONT_END)
        model.front_end = front_end.from_description(front)
    return model


def _slot(symbols: int, carriers: int, pilots: list[int]) -> Slot:
    symbols = whole_number("symbols", symbols, 1, MOST_SYMBOLS)
    carriers = whole_number("carriers", carriers, 1, MOST_CARRIERS)
    cells = {whole_number("pilots", cell, 0, symbols * carriers - 1) for cell in pilots}
    return Slot(symbols, carriers, tuple(sorted(cells)))


def stored_process(description: Config) -> InputProcess | None:
    table = description.get("process")
    return None if table is None else InputProcess(table, description.get("start"))


def check_restorable(model: Model) -> None:
    """Refuse a model whose file would not open."""
    architectures.check_storable(model)
    try:
        restored(json.loads(json.dumps(describe(model))), model.state_dict())
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"this {type(model).__name__} cannot be saved, since its constructor does not make it "
            f"again: {_gist(error)}; set its parts in the constructor of a subclass"
        ) from None


def save(model: Model, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a learned model, a baseline or a model of your own class, for `load` to rebuild."""
    check_restorable(model)
    header: Config = {"format": "neuralpolar-model", **describe(model)}
    header["provenance"] = model.provenance
    # Copies, since the format refuses weights that share memory.
    weights = {name: value.cpu().contiguous().clone() for name, value in model.state_dict().items()}
    header = json.loads(json.dumps(header))
    header[_CHECKSUM] = _checksum(header, weights)
    write_new(path, safetensors.torch.save(weights, {"neuralpolar": json.dumps(header)}), overwrite)


def _checksum(header: Config, weights: dict[str, Tensor]) -> str:
    covered = {key: value for key, value in header.items() if key != _CHECKSUM}
    digest = hashlib.sha256(json.dumps(covered).encode())
    for name, value in sorted(weights.items()):
        digest.update(f"{name} {value.dtype} {list(value.shape)}".encode())
        digest.update(value.flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _gist(error: Exception) -> str:
    return " ".join(str(error).split())[:200]


def load(path: PathLike, device: DeviceLike = "cpu") -> Any:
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
    if _CHECKSUM in header and header[_CHECKSUM] != _checksum(header, weights):
        raise InputError(f"model file {file} is damaged: it fails its checksum")
    try:
        model = restored(header, weights)
        model.provenance = dict(header["provenance"])
    except _DAMAGE as error:
        raise InputError(f"model file {file} is damaged or foreign: {_gist(error)}") from None
    if not all(value.isfinite().all() for value in weights.values()):
        raise InputError(f"model file {file} is damaged: it holds NaN or infinite weights")
    return model.to(as_device(device)).eval()


def _locate(path: PathLike) -> Path:
    """The file of a model. A bare name means a shipped one, unless a file has that name."""
    if isinstance(path, str) and re.fullmatch(r"[\w-]+", path) and not Path(path).is_file():
        shipped = shipped_models()
        if (name := path.replace("_", "-")) in shipped:  # channels' names have underscores
            return shipped[name]
        if not Path(path).exists():
            raise InputError(
                f"model {path} is neither a file nor one of the shipped {', '.join(shipped)}"
            )
    return existing_file(path, "model")


def shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(data_folder("checkpoints").glob("*.safetensors"))}
