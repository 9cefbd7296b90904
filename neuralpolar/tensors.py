"""Users' arrays as checked tensors."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from neuralpolar.checks import InputError, first_line, whole_number
from neuralpolar.devices import CPU, moved, widest
from neuralpolar.modes import current_mode, is_traced

_Method = TypeVar("_Method", bound=Callable[..., Any])
# What users may give for an array: a tensor, a NumPy array or nested lists.
TensorLike = Tensor | ArrayLike
IndexSet = Iterable[int] | Tensor | np.ndarray
# The `ctx` of a torch.autograd.Function, which takes any attribute.
AutogradContext = Any
# Signed, so that the BPSK idiom 1 - 2 * bits cannot wrap around.
BIT = torch.int8
BULK = 2**18
_FLOATS_IN_A_TILE = 2**18


class KeepsPrecision(nn.Module):
    """A module whose own buffers stay as they are under ``.half()`` and ``.bfloat16()``.

    They hold laws and scales, such as 1e-9, which 16 bits would turn into zero. Those in
    float64 stay on the host if the device lacks it.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        before = dict(self.named_buffers(recurse=False))
        wide = {name: buffer for name, buffer in before.items() if buffer.dtype == torch.float64}
        probes = (fn(buffer.new_empty(0, dtype=torch.float32)) for buffer in wide.values())
        if any(widest(probe.device) != torch.float64 for probe in probes):
            self._buffers.update(dict.fromkeys(wide))
        super()._apply(fn, *args, **kwargs)
        lost = [name for name in wide if self._buffers[name] is None]
        self._buffers.update({name: wide[name].cpu() for name in lost})
        for name, now in self.named_buffers(recurse=False):
            if now.dtype in (torch.float16, torch.bfloat16):
                self._buffers[name] = before[name].to(now.device)
        return self


@contextmanager
def without_autocast() -> Iterator[None]:
    """Switch autocast off. Decoding multiplies probabilities, which 16 bits cannot do."""
    with ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def as_tensor(name: str, values: TensorLike) -> Tensor:
    """Accept a tensor, a NumPy array or nested lists."""
    if isinstance(values, Tensor):
        return values.resolve_conj().resolve_neg()
    try:
        array = np.asarray(values)
        # PyTorch shares memory only with writable, native-endian arrays that run forwards.
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    except TypeError:
        raise InputError(f"{name} is not an array of numbers: it holds text or objects") from None
    except ValueError as error:
        raise InputError(f"{name} is not an array of numbers: {first_line(error)}") from None


def origin(values: TensorLike) -> torch.device:
    """The device on which the caller holds an input, and so expects its results."""
    first = values[0] if isinstance(values, list | tuple) and values else values
    return first.device if isinstance(first, Tensor) else CPU


def device_of(module: nn.Module) -> torch.device:
    """The device of a module's weights, or else of any buffer that is not on the host."""
    for weights in module.parameters():
        return weights.device
    return next((buffer.device for buffer in module.buffers() if not buffer.is_cpu), CPU)


def working_device(module: nn.Module, of_input: torch.device) -> torch.device:
    """Where a module works: at home, or with its input if it is a weightless one of the host."""
    home = device_of(module)
    return of_input if home == CPU and (of_input == CPU or not module.state_dict()) else home


def from_anywhere(method: _Method) -> _Method:
    """Let a module's method take an array on any device, and give its tensors back there."""

    @wraps(method)
    def placed(module: nn.Module, *args: Any, **kwargs: Any) -> Any:
        if not args:  # the array is given by name
            args = (kwargs.pop(method.__code__.co_varnames[1], None),)
        first = as_tensor("y", args[0])
        if (device := working_device(module, first.device)) == first.device:
            return method(module, first, *args[1:], **kwargs)
        arguments = first, *args[1:]
        inputs = (moved(arg, device) if isinstance(arg, Tensor) else arg for arg in arguments)
        results = method(module, *inputs, **kwargs)
        if isinstance(results, tuple):
            return tuple(tensor.to(first.device) for tensor in results)
        return None if results is None else results.to(first.device)

    return cast(_Method, placed)


def is_readable(values: Tensor) -> bool:
    """Whether the host may look at the values: not on `meta`, nor while a graph is recorded."""
    if is_traced() or values.is_meta:
        return False
    return not (values.is_cuda and torch.cuda.is_current_stream_capturing())


def is_checked(values: Tensor) -> bool:
    return is_readable(values) and (values.is_cpu or current_mode().checks)


def is_compilable(values: Tensor) -> bool:
    """Whether the compiled kernels can take the values."""
    is_allowed = not is_traced() and current_mode().kernels
    return values.is_cpu and is_allowed and has_compiler()


def has_compiler() -> bool:
    """Whether Numba compiles. Its own switch turns that off for debugging."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0").strip() in ("", "0")


def is_bulk(values: Tensor) -> bool:
    """Whether kernels can take the values, and they are enough to repay loading one."""
    return is_compilable(values) and values.numel() >= BULK


def may_use_kernel(values: Tensor) -> bool:
    return is_compilable(values) and current_mode().model_kernels and values.numel() > 0


def as_bits(name: str, values: TensorLike, length: int | None = None) -> Tensor:
    """Check that `values` is [..., length] and holds only 0 and 1, and return it as `BIT`."""
    tensor = as_tensor(name, values)
    if tensor.ndim == 0 or length not in (None, tensor.shape[-1]):
        wanted = "bits" if length is None else length
        raise InputError(f"{name} has shape {list(tensor.shape)}; expected [..., {wanted}]")
    if tensor.is_complex():
        raise InputError(f"{name} is complex; bits must be 0 or 1")
    bits = tensor.to(BIT)
    may_hold_others = tensor.dtype != torch.bool and is_readable(tensor) and tensor.numel()
    if may_hold_others and current_mode().checks:
        highest = bits.view(torch.uint8).amax()  # a negative number wraps around
        if highest > 1 or (bits is not tensor and not bits.to(tensor.dtype).equal(tensor)):
            stray = tensor[(tensor != 0) & (tensor != 1)][0].item()
            raise InputError(f"{name} holds {stray}; bits must be 0 or 1")
    return bits


def checked_indices(name: str, listed: IndexSet, n: int) -> tuple[int, ...]:
    """Distinct indices below n, in ascending order."""
    values = listed.tolist() if isinstance(listed, Tensor | np.ndarray) else listed
    try:
        indices = sorted(whole_number(f"{name} index", index, 0, n - 1) for index in values)
    except TypeError:
        raise InputError(f"{name}={listed!r} is not a list of indices") from None
    for index, following in pairwise(indices):
        if index == following:
            raise InputError(f"{name} holds {index} twice; give distinct indices, not a mask")
    return tuple(indices)


def in_tiles(function: Callable[..., Tensor], floats: int, *parts: Tensor) -> Tensor:
    """``function(*parts)``, a few rows at a time where that keeps its temporaries in the cache.

    `floats` is the size of such a temporary if all rows went at once.
    """
    if is_traced():
        return function(*parts)
    rows = parts[0].shape[0]
    step = max(1, rows * _FLOATS_IN_A_TILE * torch.get_num_threads() // max(floats, 1))
    if 2 * step > rows or not parts[0].is_cpu or torch.is_grad_enabled():
        return function(*parts)
    whole = None
    for start in range(0, rows, step):
        tile = function(*(part[start : start + step] for part in parts))
        if whole is None:
            whole = tile.new_empty(rows, *tile.shape[1:])
        whole[start : start + step] = tile
    assert whole is not None
    return whole


def check_numbers(y: Tensor) -> None:
    """Refuse channel outputs that hold NaN."""
    # A sum is far quicker than a mask, and only infinities of both signs raise a false alarm.
    if is_checked(y) and y.detach().sum().isnan() and y.isnan().any():
        raise InputError("y holds NaN; every channel output must be a number")


def filtered(values: Tensor, taps: Tensor) -> Tensor:
    """`conv1d`. cuDNN rounds float32 to 10 bits, too few for taps that cancel an interferer."""
    if values.is_cuda:
        return nn.functional.conv1d(values.double(), taps.double()).to(values.dtype)
    return nn.functional.conv1d(values, taps)


def power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


class Logits(Tensor):
    """A tensor with a gradient that NumPy and Matplotlib still take as it is."""

    def numpy(self, *, force: bool = False) -> np.ndarray:
        return self.as_subclass(Tensor).detach().numpy(force=force)

    def __deepcopy__(self, memo: dict[int, object]) -> Tensor:
        return self.as_subclass(Tensor).detach().clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).detach().__reduce_ex__(protocol)


def plottable(logits: Tensor) -> Tensor:
    return logits.as_subclass(Logits) if logits.requires_grad else logits
