"""Polar codes for channels that nobody has a model of.

Names load on first use, so that the command line can answer before PyTorch is imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from neuralpolar import channels, compression, models
    from neuralpolar.channels.inputs import InputProcess
    from neuralpolar.checks import InputError
    from neuralpolar.codes.crc import CRC
    from neuralpolar.codes.guard_bands import GuardBands
    from neuralpolar.codes.kernel import Kernel
    from neuralpolar.codes.polar import PolarCode
    from neuralpolar.codes.splitting import Splitting
    from neuralpolar.decoding.decoder import Decoder
    from neuralpolar.decoding.posteriors import posteriors
    from neuralpolar.decoding.shaped_code import ShapedCode
    from neuralpolar.design.designer import design_code
    from neuralpolar.formats.code_file import load_code, save_code
    from neuralpolar.formats.model_file import load, save
    from neuralpolar.readers.index_file import import_code
    from neuralpolar.training.losses import training_loss

__version__ = "0.1.0"

__all__ = [
    "CRC",
    "Decoder",
    "GuardBands",
    "InputError",
    "InputProcess",
    "Kernel",
    "PolarCode",
    "ShapedCode",
    "Splitting",
    "channels",
    "compression",
    "design_code",
    "import_code",
    "load",
    "load_code",
    "models",
    "posteriors",
    "save",
    "save_code",
    "training_loss",
]

_HOMES = {
    "CRC": "codes.crc",
    "Decoder": "decoding.decoder",
    "GuardBands": "codes.guard_bands",
    "InputError": "checks",
    "InputProcess": "channels.inputs",
    "Kernel": "codes.kernel",
    "PolarCode": "codes.polar",
    "ShapedCode": "decoding.shaped_code",
    "Splitting": "codes.splitting",
    "design_code": "design.designer",
    "import_code": "readers.index_file",
    "load": "formats.model_file",
    "load_code": "formats.code_file",
    "training_loss": "training.losses",
    "posteriors": "decoding.posteriors",
    "save": "formats.model_file",
    "save_code": "formats.code_file",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
