"""The one place where a back end is chosen. The choice follows from the job and the device."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import TypeVar, cast

import torch

from neuralpolar.backends.interface import Backend, Executable, Genie, Policy, UnsupportedError
from neuralpolar.checks import InputError
from neuralpolar.display import LOG
from neuralpolar.models.base import Model
from neuralpolar.program.program import Program

_Compiled = TypeVar("_Compiled")
_PACKAGES = {"torch": "tensor", "numba": "numba"}
BACKENDS = ("auto", *_PACKAGES)
# For the strict arithmetic of shaping and compression, whose kernels are for the CPU alone.
STRICT_BACKENDS = ("auto", "torch")
# The kernels for each kind of device. Every other kind takes the tensor path.
NATIVE = {"cpu": "numba"}


def executable(
    name: str, program: Program, model: Model, policy: Policy, device: torch.device
) -> Executable:
    return _chosen(name, device, lambda backend: backend.executable(program, model, policy, device))


def genie(name: str, program: Program, model: Model, device: torch.device) -> Genie:
    return _chosen(name, device, lambda backend: backend.genie(program, model, device))


def check_device(name: str, device: torch.device) -> None:
    """Refuse a named back end that cannot run there."""
    if name not in ("auto", "torch", NATIVE.get(device.type)):
        home = "cpu" if name == "numba" else name
        raise InputError(
            f"backend={name} runs on the device {home}, but this model is on {device}; "
            f"use device={home} or backend=auto"
        )


def _chosen(name: str, device: torch.device, build: Callable[[Backend], _Compiled]) -> _Compiled:
    check_device(name, device)
    first = NATIVE.get(device.type, "torch") if name == "auto" else name
    try:
        return build(_loaded(first))
    except UnsupportedError as reason:
        if name != "auto":
            raise InputError(f"backend={name} cannot be used: {reason}; use backend=auto") from None
        if device.type != "cpu":  # there the tensor path is tens of times slower
            _tell_once(str(reason))
    return build(_loaded("torch"))


def _loaded(name: str) -> Backend:
    """Compilers load slowly, so only when they are needed."""
    return cast(Backend, import_module(f"neuralpolar.backends.{_PACKAGES[name]}.decoder"))


@cache
def _tell_once(reason: str) -> None:
    LOG.warning("taking the tensor path: %s", reason)
