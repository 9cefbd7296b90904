"""From the state of an encoder and a decoder to an object file with a C interface.

It compiles for the processor that Numba was given when it was imported.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from neuralpolar.backends.kernels.jit import routine
from neuralpolar.backends.kernels.native.decoding import Decoding, decode
from neuralpolar.backends.kernels.native.encoding import Encoding, encode
from neuralpolar.backends.kernels.vectors.memory import array_at
from neuralpolar.backends.kernels.vectors.primitives import Site, primitive
from neuralpolar.backends.kernels.walks import decoders

ALIGNMENT = 128
_BYTES = types.CPointer(types.int8)
_ENTRY = """
declare i32 @"{callee}"(ptr, ptr, ptr, i64, ptr, ptr, ptr)
define i32 @{name}({parameters}) {{
  %result = alloca i64
  %error = alloca ptr
  %status = call i32 @"{callee}"(ptr %result, ptr %error, ptr %in, i64 %frames, ptr %out, ptr {passed}, ptr %space)
  %failed = icmp ne i32 %status, 0
  %given = load i32, ptr %result
  %answer = select i1 %failed, i32 3, i32 %given
  ret i32 %answer
}}
"""  # noqa: E501


@dataclass(frozen=True)
class Space:
    """An array in the caller's workspace. Any other array becomes a constant of the library."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Library(NamedTuple):
    """`direct` has the job, if any, that takes floats as they are, and that for int8.

    A kernel is given by its name in `walks.decoders`.
    """

    name: str
    workspace_bytes: int
    encoding: Encoding
    decoding: Decoding
    direct: tuple
    int8_unit: float
    period: int


@cache
def _kernel(name: str) -> Any:
    return routine(getattr(decoders, name).py_func)


def _type_of(value: Any) -> types.Type:
    match value:
        case tuple():
            return types.BaseTuple.from_types(list(map(_type_of, value)), type(value))
        case Space() | np.ndarray():
            return types.Array(numba.from_dtype(value.dtype), len(value.shape), "C")
        case str():
            return numba.typeof(_kernel(value))
    return numba.typeof(value)


def _lowered(site: Site, value: Any, workspace: ir.Value) -> ir.Value:
    context, builder, kind = site.context, site.builder, _type_of(value)
    match value:
        case tuple():
            return context.make_tuple(builder, kind, [_lowered(site, v, workspace) for v in value])
        case None | str():
            return context.get_dummy_value()
        case Space():
            start = builder.gep(workspace, [cgutils.intp_t(value.offset)])
        case np.ndarray():  # vectors read past its end
            content = cgutils.make_bytearray(value.tobytes() + bytes(64))
            name = builder.module.get_unique_name("table")
            start = cgutils.global_constant(builder, name, content)
            start.align, start.unnamed_addr = 64, True
        case _:
            return context.get_constant_generic(builder, kind, value)
    return array_at(site, kind, start, [cgutils.intp_t(int(size)) for size in value.shape])


def _embedded(value: Any) -> Any:
    """A primitive that gives this value, from the caller's workspace."""

    def emit(site: Site, workspace: ir.Value) -> ir.Value:
        address = site.builder.ptrtoint(workspace, cgutils.intp_t)
        gap = site.builder.and_(site.builder.neg(address), address.type(ALIGNMENT - 1))
        return _lowered(site, value, site.builder.gep(workspace, [gap]))

    return primitive(_type_of(value))(emit)


@primitive(types.boolean)
def _is_null(site: Site, start: ir.Value) -> ir.Value:
    return cgutils.is_null(site.builder, start)


def _entry(work: Any, source: types.Type) -> tuple[str, binding.ModuleRef]:
    """The name and the code of a function that checks the arguments, and then does the `work`."""

    def checked(start: Any, frames: int, out: Any, passed: Any, workspace: Any) -> np.int32:
        if frames < 0 or (frames and (_is_null(start) or _is_null(out) or _is_null(workspace))):
            return np.int32(1)
        return np.int32(0 if not frames or work(start, frames, out, passed, workspace) else 2)

    signature = types.CPointer(source), types.intp, _BYTES, _BYTES, _BYTES
    entry = routine(checked, _nrt=False)  # no array owns its memory, here or in what it calls
    entry.compile(signature)
    name = entry.overloads[signature].fndesc.mangled_name
    return name, binding.parse_assembly(entry.inspect_llvm(signature))


def _encoder(library: Library) -> Any:
    state = _embedded(library.encoding)

    def body(messages: Any, frames: int, codewords: Any, _: Any, workspace: Any) -> bool:
        return encode(state(workspace), messages, frames, codewords)

    return routine(body)


def _decoder(library: Library, direct: Any, unit: float) -> Any:
    state = _embedded((library.decoding, direct, unit, library.period))

    def body(y: Any, frames: int, messages: Any, passed: Any, workspace: Any) -> bool:
        decode(*state(workspace), y, (frames, messages, passed, not _is_null(passed)))
        return True

    return routine(body)


def object_code(library: Library, machine: binding.TargetMachine) -> bytes:
    name, (floats, int8) = library.name, library.direct
    entries = {
        f"{name}_encode": _entry(_encoder(library), types.int8),
        f"{name}_decode": _entry(_decoder(library, floats, 1.0), types.float32),
        f"{name}_decode_int8": _entry(_decoder(library, int8, library.int8_unit), types.int8),
    }
    size = f"{name}_workspace_bytes"
    text = f"define i64 @{size}() {{ ret i64 {library.workspace_bytes} }}"
    for export, (callee, _) in entries.items():
        passed = "null" if export == f"{name}_encode" else "%passed"
        verdicts = "" if passed == "null" else "ptr %passed, "
        parameters = f"ptr %in, i64 %frames, ptr %out, {verdicts}ptr %space"
        text += _ENTRY.format(name=export, callee=callee, parameters=parameters, passed=passed)
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for _, code in entries.values():
        module.link_in(code)
    for symbol in *module.functions, *module.global_variables:
        if not symbol.is_declaration and symbol.name not in (size, *entries):
            symbol.linkage = "internal"
    options = binding.create_pipeline_tuning_options(speed_level=3)
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)
