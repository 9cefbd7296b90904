"""Polar codes for channels that nobody has a model of.

Names load on first use, so that the command line can answer before PyTorch is imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from neuralpolar import channels, compression, models
    from neuralpolar.channels.inputs import InputProcess
    from neuralpolar.channels.sources import Layout
    from neuralpolar.checks import InputError
    from neuralpolar.codes.crc import CRC
    from neuralpolar.codes.kernel import Kernel
    from neuralpolar.codes.nr import NRCode
    from neuralpolar.codes.polar import PolarCode
    from neuralpolar.codes.splitting import Splitting
    from neuralpolar.decoding.belief_propagation import BeliefPropagation
    from neuralpolar.decoding.decoder import Decoder
    from neuralpolar.decoding.equalising import Equalising
    from neuralpolar.decoding.posteriors import posteriors
    from neuralpolar.decoding.shaped_code import ShapedCode
    from neuralpolar.deletion.guard_bands import GuardBands
    from neuralpolar.deletion.reads import Reads
    from neuralpolar.design.designer import Design
    from neuralpolar.evaluation.comparison import Comparison, ErrorRate
    from neuralpolar.evaluation.limits import normal_approximation
    from neuralpolar.evaluation.plots import plot_error_rates
    from neuralpolar.exporting.export import export
    from neuralpolar.formats.code_file import load_code, save_code
    from neuralpolar.formats.model_file import load, save
    from neuralpolar.links.capture import Capture
    from neuralpolar.links.ofdm.grid import OFDM
    from neuralpolar.readers.index_file import import_code
    from neuralpolar.training.estimators.inputs import LearnedInput
    from neuralpolar.training.losses import training_loss
    from neuralpolar.training.module import DecoderTraining
    from neuralpolar.transfer.receiving import DamagedError, decode_file
    from neuralpolar.transfer.sending import Transfer, encode_file, transmit_file
    from neuralpolar.workflows.capacity import Capacity, capacity
    from neuralpolar.workflows.compare import compare
    from neuralpolar.workflows.design import design_code, design_report
    from neuralpolar.workflows.equalise import equalise
    from neuralpolar.workflows.outcome import Run
    from neuralpolar.workflows.shards import merge
    from neuralpolar.workflows.simulate import simulate
    from neuralpolar.workflows.train import train

__version__ = "0.1.0"

__all__ = [
    "CRC",
    "OFDM",
    "BeliefPropagation",
    "Capacity",
    "Capture",
    "Comparison",
    "DamagedError",
    "Decoder",
    "DecoderTraining",
    "Design",
    "Equalising",
    "ErrorRate",
    "GuardBands",
    "InputError",
    "InputProcess",
    "Kernel",
    "Layout",
    "LearnedInput",
    "NRCode",
    "PolarCode",
    "Reads",
    "Run",
    "ShapedCode",
    "Splitting",
    "Transfer",
    "capacity",
    "channels",
    "compare",
    "compression",
    "decode_file",
    "design_code",
    "design_report",
    "encode_file",
    "equalise",
    "export",
    "import_code",
    "load",
    "load_code",
    "merge",
    "models",
    "normal_approximation",
    "plot_error_rates",
    "posteriors",
    "save",
    "save_code",
    "simulate",
    "train",
    "training_loss",
    "transmit_file",
]

_HOMES = {
    "BeliefPropagation": "decoding.belief_propagation",
    "CRC": "codes.crc",
    "Capacity": "workflows.capacity",
    "Capture": "recordings.capture",
    "Comparison": "evaluation.comparison",
    "DamagedError": "workflows.receiving",
    "Decoder": "decoding.decoder",
    "DecoderTraining": "training.module",
    "Design": "design.designer",
    "ErrorRate": "evaluation.comparison",
    "GuardBands": "codes.guard_bands",
    "InputError": "checks",
    "InputProcess": "channels.inputs",
    "Kernel": "codes.kernel",
    "Layout": "channels.sources",
    "LearnedInput": "estimators.inputs",
    "NRCode": "codes.nr",
    "OFDM": "receivers.ofdm.grid",
    "PolarCode": "codes.polar",
    "Reads": "recordings.reads",
    "Run": "workflows.outcome",
    "ShapedCode": "decoding.shaped_code",
    "Splitting": "codes.splitting",
    "Transfer": "workflows.sending",
    "capacity": "workflows.capacity",
    "compare": "workflows.compare",
    "decode_file": "workflows.receiving",
    "design_code": "workflows.design",
    "design_report": "workflows.design",
    "encode_file": "workflows.sending",
    "equalise": "workflows.equalise",
    "Equalising": "decoding.equalising",
    "export": "workflows.export",
    "import_code": "readers.index_file",
    "load": "formats.model_file",
    "load_code": "formats.code_file",
    "merge": "workflows.shards",
    "normal_approximation": "evaluation.limits",
    "plot_error_rates": "evaluation.plots",
    "posteriors": "decoding.posteriors",
    "save": "formats.model_file",
    "save_code": "formats.code_file",
    "simulate": "workflows.simulate",
    "train": "workflows.train",
    "training_loss": "training.losses",
    "transmit_file": "workflows.sending",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
