"""A stand-in for a GPU: a device whose values the CPU holds, and which counts what it is asked.

Like a GPU it refuses mixed devices, the host's generators and `.numpy()`, and its memory can run
out. It uses PyTorch's one slot for a backend, for good, so give it a process of its own.
"""

import time
import weakref
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

NAME = "standin"
_aten = torch.ops.aten
_FACTORIES = (
    "empty empty_strided zeros ones full arange eye linspace scalar_tensor rand randn randint"
)
# The host needs their result, or its shape.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2"}
_WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_ONLY_WRITING = {"copy_", "fill_", "zero_", "index_copy_", "index_put_", "scatter_"}
_GATHERING = {"index", "index_select", "gather"}


@dataclass
class Counts:
    """Bytes are those that kernels read and write. `peak` is the most memory held."""

    launches: int = 0
    bytes: int = 0
    waits: int = 0
    peak: int = 0
    overflows: int = 0


class Backend:
    """What `torch.standin` offers, after `torch.cuda`.

    Attributes:
        capacity: Its memory in bytes.
        hidden: How much of that another program takes once the free memory has been read.
        has_doubles: False makes it refuse float64, as Apple's GPUs do.
    """

    def __init__(self) -> None:
        self.storages: dict[int, int] = {}
        self.held = 0
        self.reset()

    def reset(self, capacity: int = 2**28, hidden: int = 0, has_doubles: bool = True) -> None:
        self.capacity, self.hidden, self.has_doubles = capacity, hidden, has_doubles
        self.counts = Counts()

    def hold(self, values: Tensor) -> None:
        if not self.has_doubles and values.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device does not support float64")
        storage = values.untyped_storage()
        if (key := id(storage)) not in self.storages:
            if self.held + storage.nbytes() > self.capacity - self.hidden:
                self.counts.overflows += 1
                raise torch.OutOfMemoryError("the stand-in is out of memory")
            self.storages[key] = storage.nbytes()
            self.held += storage.nbytes()
            self.counts.peak = max(self.counts.peak, self.held)
            weakref.finalize(storage, self._release, key)

    def _release(self, key: int) -> None:
        self.held -= self.storages.pop(key)

    def mem_get_info(self, _: Any = None) -> tuple[int, int]:
        return self.capacity - self.held, self.capacity

    def memory_allocated(self, _: Any = None) -> int:
        return self.held

    def synchronize(self, _: Any = None) -> None:
        self.counts.waits += 1

    def get_amp_supported_dtype(self) -> list[torch.dtype]:
        return [torch.float16, torch.bfloat16]

    def device_count(self) -> int:
        return 1

    def is_available(self) -> bool:
        return True

    def current_device(self, *_: Any) -> int:
        return 0

    memory_reserved, is_initialized = memory_allocated, is_available
    current_stream = manual_seed_all = _is_in_bad_fork = current_device

    class Event:
        def __init__(self, enable_timing: bool) -> None:
            self.time = 0.0

        def record(self, _: Any) -> None:
            self.time = time.perf_counter()

        def elapsed_time(self, later: Any) -> float:
            return 1e3 * (later.time - self.time)


BACKEND = Backend()


class Remote(Tensor):
    """A tensor on the stand-in."""

    held: Tensor
    __torch_function__: Any = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls: Any, held: Tensor) -> Any:
        BACKEND.hold(held)
        form = held.shape, held.stride(), held.storage_offset()
        is_usual = held.is_inference() == torch.is_inference_mode_enabled()
        with nullcontext() if is_usual else torch.inference_mode(held.is_inference()):
            device = torch.device(NAME, 0)
            remote = Tensor._make_wrapper_subclass(cls, *form, dtype=held.dtype, device=device)
        remote.held = held
        return remote

    @classmethod
    def __torch_dispatch__(cls, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if _is_composite(operation):  # autograd takes these apart, but not in inference mode
            return operation.decompose(*args, **kwargs or {})
        result = _run(operation, *args, **kwargs or {})
        if torch.Tag.inplace_view in operation.tags:  # the wrapper's shape must follow
            return return_and_correct_aliasing(operation, args, kwargs or {}, result)
        return result

    def __tensor_flatten__(self) -> Any:
        """With these two, a module that is moved here keeps its parameter objects."""
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(inner: Any, *_: Any) -> "Remote":
        return Remote(inner["held"])

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        return self.cpu().numpy(force=True)

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().cpu().__reduce_ex__(protocol)

    def __format__(self, form: str) -> str:
        return format(self.cpu(), form)

    def __repr__(self, **_: Any) -> str:  # type: ignore[override]
        return f"Remote({self.held!r})"


_HostGenerator: Any = torch.Generator
# An operation gets a plain copy of its generator, with the same address.
_GENERATORS: Any = weakref.WeakValueDictionary()


class _RemoteGenerator(torch.Generator):
    def __init__(self) -> None:
        _GENERATORS[self._cdata] = self  # type: ignore[attr-defined]

    @property
    def device(self) -> torch.device:  # type: ignore[override]
        return torch.device(NAME, 0)


class _Generators(type):
    """Takes the place of `torch.Generator`, which cannot be given a new device from Python."""

    def __call__(cls, device: Any = "cpu") -> Any:
        return _RemoteGenerator() if torch.device(device).type == NAME else _HostGenerator(device)

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, _HostGenerator)


@cache
def _is_composite(operation: Any) -> bool:
    if operation is _aten._has_compatible_shallow_copy_type.default:
        return False
    return operation.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)


def _run(operation: Any, *args: Any, **kwargs: Any) -> Any:
    name = operation.overloadpacket.__name__
    if name == "_has_compatible_shallow_copy_type":
        return False
    if name == "_conj":  # the wrapper could not keep a lazy conjugate's flag
        with torch.inference_mode(args[0].is_inference()):
            return Remote(args[0].held.conj_physical())
    if operation.is_view:
        return _each(Remote, operation(args[0].held, *args[1:], **kwargs))
    given = _leaves([*args, *kwargs.values()])
    tensors = [own for own in given if isinstance(own, Tensor)]
    is_remote = (kwargs.get("device") or tensors[0].device).type == NAME
    _check(name, given, is_remote)
    options = {key: _each(_held, own) for key, own in kwargs.items()}
    found = operation(
        *_each(_held, args), **options | {"device": "cpu"} if "device" in options else options
    )

    if name in ("copy_", "_to_copy") and not (
        is_remote and all(isinstance(own, Remote) for own in tensors)
    ):
        BACKEND.counts.waits += not (kwargs.get("non_blocking") or args[2:] == (True,))
    elif "empty" not in name and name != "_unsafe_view":
        made = [own for own in _leaves([found]) if isinstance(own, Tensor)]
        _count(name, [own.held for own in tensors if isinstance(own, Remote)], made)
    if operation._schema.is_mutable:
        same = {id(_held(own)): own for own in tensors}
        return _each(lambda own: same[id(own)] if id(own) in same else Remote(own), found)
    return _each(Remote, found) if is_remote else found


def _held(values: Tensor) -> Tensor:
    return values.held if isinstance(values, Remote) else values


def _leaves(values: list[Any]) -> list[Any]:
    return [leaf for own in values for leaf in (own if isinstance(own, list | tuple) else [own])]


def _each(change: Any, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_each(change, own) for own in value)
    return change(value) if isinstance(value, Tensor) else value


def _check(name: str, given: list[Any], is_remote: bool) -> None:
    addresses = (own._cdata for own in given if isinstance(own, _HostGenerator))
    if any(own not in _GENERATORS for own in addresses) and is_remote:
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    tensors = [own for own in given if isinstance(own, Tensor)]
    if name in _INDEXING:  # the host's indices may pick from the device's values
        BACKEND.counts.waits += any(not isinstance(own, Remote) for own in tensors[1:] if own.ndim)
        tensors = [tensors[0], *(tensors[-1:] if name != "index" else [])]
    is_stray = any(own.ndim and not isinstance(own, Remote) for own in tensors)
    if is_stray and name not in ("copy_", "_to_copy"):
        raise RuntimeError(f"Expected all tensors to be on the same device in {name}")


def _count(name: str, read: list[Tensor], made: list[Tensor]) -> None:
    def size(values: Tensor) -> int:
        """What is broadcast is read once."""
        steps = zip(values.shape, values.stride(), strict=True)
        return values.element_size() * torch.Size(n for n, step in steps if step).numel()

    has_mask = name in _INDEXING and any(own.dtype == torch.bool for own in read[1:][:1])
    BACKEND.counts.waits += name in _WAITING or has_mask
    if name == "_local_scalar_dense" or not any(own.numel() for own in made or read):
        return
    if name in _ONLY_WRITING:  # perhaps only a few places
        read, made = read[1:], read[1:][-1:] or made
    elif name in _GATHERING:
        read = [min(read[0], made[0], key=size), *read[1:]]
    elif name.endswith("_like") or name.startswith("new_"):
        read = []
    BACKEND.counts.launches += 1
    BACKEND.counts.bytes += sum(map(size, [*read, *made]))


def _gru_cell(given: Tensor, own: Tensor, state: Tensor, *biases: Tensor) -> tuple[Tensor, Tensor]:
    """PyTorch expects this of every device but the CPU."""
    size, given, own = state.shape[1], given + biases[0], own + biases[1]
    reset, update = (given + own)[:, : 2 * size].sigmoid().chunk(2, 1)
    return (given[:, 2 * size :] + reset * own[:, 2 * size :]).tanh().lerp(state, update), reset


@cache
def install() -> Any:
    """Make `device="standin"` work in this process. Keep the result alive."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, BACKEND)
    vars(torch)["Generator"] = _Generators("Generator", (), {})
    library = torch.library.Library("aten", "IMPL")
    for packet in (getattr(_aten, name) for name in _FACTORIES.split()):
        for operation in (getattr(packet, overload) for overload in packet.overloads()):
            if any(own.name == "device" for own in operation._schema.arguments):
                library.impl(operation, partial(_run, operation), "PrivateUse1")

    def copy_from(source: Tensor, target: Tensor, non_blocking: bool = False) -> Tensor:
        return _run(_aten.copy_.default, target, source, non_blocking)

    library.impl("_copy_from", copy_from, "PrivateUse1")
    library.impl("_thnn_fused_gru_cell", _gru_cell, "AutogradPrivateUse1")
    return library
