"""The one place where a back end is chosen. The choice follows from the job and the device."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from neuralpolar.backends.interface import (
    Backend,
    Executable,
    Genie,
    Policy,
    Sampler,
    UnsupportedError,
)
from neuralpolar.backends.program.program import Program
from neuralpolar.channels.base import Channel
from neuralpolar.checks import InputError
from neuralpolar.codes.polar import PolarCode
from neuralpolar.devices import FrameTooLargeError
from neuralpolar.display import LOG
from neuralpolar.models.base import Model
from neuralpolar.modes import current_mode, in_mode
from neuralpolar.tensors import has_compiler

_Compiled = TypeVar("_Compiled")
_PACKAGES = {"torch": "tensor", "numba": "numba", "cuda": "cuda"}
_HOMES = {"numba": "cpu", "cuda": "cuda"}
BACKENDS = ("auto", *_PACKAGES)
# For the strict arithmetic of shaping and compression, whose kernels are for the CPU alone.
STRICT_BACKENDS = ("auto", "torch")
# The kernels for each kind of device. Every other kind takes the tensor path.
NATIVE = {"cpu": "numba", "cuda": "cuda"}


def executable(
    name: str, program: Program, model: Model, policy: Policy, device: torch.device
) -> Executable:
    return _chosen(name, device, lambda backend: backend.executable(program, model, policy, device))


def genie(name: str, program: Program, model: Model, device: torch.device) -> Genie:
    return _chosen(name, device, lambda backend: backend.genie(program, model, device))


def sampler(
    code: PolarCode, channel: Channel, is_coset: bool, generator: torch.Generator
) -> Sampler | None:
    """A kernel for a plain code on a built-in channel, if the generator's device has one."""
    if _native(generator.device) == "cuda":
        from neuralpolar.backends.cuda.sampler import CudaSampler

        with suppress(UnsupportedError):
            return CudaSampler(code, channel, is_coset, generator)
    return None


def _native(device: torch.device) -> str:
    name = NATIVE.get(device.type, "torch")
    return "torch" if name == "cuda" and not current_mode().cuda_kernels else name


def keeping_to(name: str) -> AbstractContextManager[None]:
    """Under "torch", the samples and the design take no kernel on a GPU either."""
    return in_mode(cuda_kernels=current_mode().cuda_kernels and name != "torch")


def device_for(name: str, of_input: torch.device) -> torch.device:
    """Where a back end takes an input that lies on the device `of_input`."""
    if name in ("auto", "torch", NATIVE.get(of_input.type)):
        return of_input
    if name == "cuda" and not torch.cuda.is_available():
        raise InputError(
            "backend=cuda needs an NVIDIA GPU, and PyTorch finds none; use backend=auto"
        )
    return torch.empty(0, device=_HOMES[name]).device


def check_device(name: str, device: torch.device) -> None:
    """Refuse a named back end that cannot run there."""
    if (home := device_for(name, device).type) != device.type:
        raise InputError(
            f"backend={name} runs on the device {home}, but this model is on {device}; "
            f"use device={home}, move the model there, or use backend=auto"
        )


def _chosen(name: str, device: torch.device, build: Callable[[Backend], _Compiled]) -> _Compiled:
    check_device(name, device)
    first = _native(device) if name == "auto" else name

    def instead(reason: Exception) -> _Compiled:
        if name != "auto":
            raise InputError(f"backend={name} cannot be used: {reason}; use backend=auto") from None
        if first == "cuda":  # a GPU that idles is a surprise
            _tell_once(str(reason))
        return build(_loaded("torch"))

    try:
        if first == "numba" and not has_compiler():
            raise UnsupportedError("NUMBA_DISABLE_JIT is set")
        compiled = build(_loaded(first))
    except UnsupportedError as reason:
        return instead(reason)
    return cast(_Compiled, _Guarded(compiled, instead)) if first == "cuda" else compiled


@dataclass
class _Guarded:
    """An `Executable` or a `Genie` whose GPU may yet refuse a launch. `instead` then takes over."""

    current: Any
    instead: Callable[[Exception], object]

    @property
    def backend(self) -> str:
        return self.current.backend

    def __call__(self, *inputs: Tensor) -> object:
        try:
            return self.current(*inputs)
        except (UnsupportedError, FrameTooLargeError) as reason:
            if self.backend != "cuda":
                raise
            self.current = self.instead(reason)
        return self.current(*inputs)


def _loaded(name: str) -> Backend:
    """Import a back end. Compilers load slowly, so that waits until one is needed."""
    return cast(Backend, import_module(f"neuralpolar.backends.{_PACKAGES[name]}.decoder"))


@cache
def _tell_once(reason: str) -> None:
    LOG.warning("taking the tensor path: %s", reason)
