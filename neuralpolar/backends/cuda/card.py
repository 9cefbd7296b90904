"""Loading and launching kernels, in PyTorch's context and on its current stream."""

import ctypes
import struct
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from neuralpolar.backends.cuda.compiler import Variant, binary, bindings, called
from neuralpolar.backends.interface import UnsupportedError
from neuralpolar.checks import InputError, first_line
from neuralpolar.devices import is_out_of_memory

OLDEST, OLDEST_FOR_NETWORKS = 75, 80
# The warps in a block of any kernel in which a warp works alone.
WARPS = 4
# A kernel gets so few blocks in its check that a little work makes it loop.
PROBED_BLOCKS = 2
# A tensor stands for its address, and None for a null pointer.
Argument = Tensor | int | float | None


@dataclass(frozen=True)
class Kernel:
    """A loaded kernel, which loops until its work is done, however few blocks it gets.

    Attributes:
        launch: Takes the number of blocks, and each argument as 64 bits.
        resident_blocks: As many as the device runs at once.
    """

    launch: Callable[[int, list[int]], None]
    resident_blocks: int

    def __call__(self, blocks: int, *arguments: Argument) -> None:
        with _or_unsupported(keeps_out_of_memory=True):
            self.launch(min(blocks, self.resident_blocks), list(map(_word, arguments)))


def _word(argument: Argument) -> int:
    match argument:
        case Tensor():
            assert argument.is_contiguous()
            return argument.data_ptr()
        case float():
            return struct.unpack("I", ctypes.c_float(argument))[0]
    return argument or 0


class Card(ABC):
    """A device that runs CUDA C, and the kernels that have proved themselves on it."""

    def __init__(self, architecture: int) -> None:
        if architecture < OLDEST:
            raise UnsupportedError(f"this GPU is sm_{architecture}; the kernels need sm_{OLDEST}")
        self.architecture = architecture
        self._kernels: dict[str, Kernel] = {}
        self._refusals: dict[str, str] = {}

    @abstractmethod
    def load(self, variant: Variant) -> Kernel: ...

    def trusted(self, variant: Variant, agrees: Callable[[Kernel], bool]) -> Kernel:
        """The kernel, once `agrees` has found that it gives the tensor path's results."""
        if variant.text in self._refusals:
            raise UnsupportedError(self._refusals[variant.text])
        if variant.text not in self._kernels:
            try:
                self._kernels[variant.text] = self._checked(variant, agrees)
            except UnsupportedError as reason:
                self._refusals[variant.text] = str(reason)
                raise
        return self._kernels[variant.text]

    def _checked(self, variant: Variant, agrees: Callable[[Kernel], bool]) -> Kernel:
        kernel = self.load(variant)
        try:
            is_right = agrees(replace(kernel, resident_blocks=PROBED_BLOCKS))
        except RuntimeError as error:
            raise UnsupportedError(
                f"{variant.file} cannot be checked: {first_line(error)}"
            ) from None
        if not is_right:
            warnings.warn(
                f"the CUDA kernel {variant.file} disagrees with the tensor path on this "
                f"sm_{self.architecture} GPU, and will not be used; please report this",
                RuntimeWarning,
                stacklevel=2,
            )
            raise UnsupportedError(f"{variant.file} failed its check on this GPU")
        return kernel


class _NvidiaCard(Card):
    def __init__(self, index: int) -> None:
        if torch.version.hip:
            raise UnsupportedError("the kernels are for NVIDIA's GPUs")
        properties = torch.cuda.get_device_properties(index)
        super().__init__(10 * properties.major + properties.minor)
        self.index, self.processors = index, properties.multi_processor_count
        self.driver = bindings("driver")
        with torch.cuda.device(index), _or_unsupported():
            torch.cuda.synchronize()  # it makes PyTorch's context current
            self.context = called(self.driver.cuCtxGetCurrent)

    @contextmanager
    def _current(self) -> Iterator[None]:
        """This thread may have another GPU's context, or none."""
        called(self.driver.cuCtxPushCurrent, self.context)
        try:
            yield
        finally:
            self.driver.cuCtxPopCurrent()

    def load(self, variant: Variant) -> Kernel:
        if torch.cuda.is_current_stream_capturing():
            raise InputError("call the decoder once before you capture it in a CUDA graph")
        driver, threads, code = self.driver, variant.threads, binary(variant, self.architecture)
        with _or_unsupported(), self._current():
            module = called(driver.cuModuleLoadData, code)
            function = called(driver.cuModuleGetFunction, module, variant.entry.encode())
            each = called(driver.cuOccupancyMaxActiveBlocksPerMultiprocessor, function, threads, 0)
        if not each:
            raise UnsupportedError(f"a block of {variant.file} does not fit on this GPU")

        def launch(blocks: int, words: list[int]) -> None:
            stream = torch.cuda.current_stream(self.index).cuda_stream
            arguments = tuple(words), (ctypes.c_uint64,) * len(words)
            with self._current():
                shape = blocks, 1, 1, threads, 1, 1
                called(driver.cuLaunchKernel, function, *shape, 0, stream, arguments, 0)

        return Kernel(launch, each * self.processors)


@contextmanager
def _or_unsupported(keeps_out_of_memory: bool = False) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        if keeps_out_of_memory and is_out_of_memory(error):  # a smaller batch may do
            raise
        raise UnsupportedError(f"the CUDA driver refuses: {first_line(error)}") from None


CARDS: dict[torch.device, Card] = {}


def card_for(device: torch.device) -> Card:
    if device not in CARDS and device.index is None:
        device = torch.empty(0, device=device).device
    if device not in CARDS:
        CARDS[device] = _NvidiaCard(device.index)
    return CARDS[device]
