"""Recording a function of tensors on a `Tape`, by running it on a tensor that has no values.

Whatever does not depend on that tensor is computed as usual, and becomes a constant. An operation
without a rule here is broken down by PyTorch's own decompositions. All numbers are float32, and so
are indices and truth values. A complex number has the place of its real part.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.nn.functional import pad

from neuralpolar.backends.kernels import LANES
from neuralpolar.backends.kernels.native.graph import Op
from neuralpolar.backends.kernels.standalone.lumping import scratch_for
from neuralpolar.checks import InputError, first_line
from neuralpolar.equalisers import shortener
from neuralpolar.exporting.tape import Block, Tape
from neuralpolar.modes import current_mode, in_mode

Operand = Tensor | float
# A constant up to this size is stored with its repeats, since a copy is faster than a gather.
_MOST_SPELT_OUT = 2**11
# For each operation that only moves values: the arguments that hold those.
_MOVES: dict[str, tuple[int, ...]] = {"copy_": (0, 1), "index_put": (0, 2), "index_copy": (0, 3)}
_MOVES |= dict.fromkeys(("cat", "stack", "clone", "flip", "roll", "repeat", "_unsafe_view"), (0,))
_MOVES |= dict.fromkeys(("index", "index_select", "gather", "unsafe_split"), (0,))


class Recorded(Tensor):
    """Its `blocks` keep the heap from being used again. Its views share them, and its `places`."""

    places: Tensor
    blocks: set[Block]
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, places: Tensor, blocks: set[Block], dtype: torch.dtype = torch.float32) -> Any:
        dtype = torch.float32 if dtype.is_floating_point else dtype
        tensor = Tensor._make_wrapper_subclass(cls, places.shape, places.stride(), dtype=dtype)
        tensor.places, tensor.blocks = places, blocks
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        name, kwargs = op.overloadpacket.__name__, kwargs or {}
        if name in _RULES and "out" not in kwargs:
            return _RULES[name](*args, **kwargs)
        if (result := op.decompose(*args, **kwargs)) is not NotImplemented:
            return result
        if (op.is_view or name in _MOVES) and op.namespace == "aten":
            return _moved(op, _MOVES.get(name, (0,)), args, kwargs)
        if name.endswith("_") and hasattr(torch.ops.aten, name[:-1]):
            return args[0].copy_(getattr(torch.ops.aten, name[:-1])(*args, **kwargs))
        if op in decomposition_table:
            return decomposition_table[op](*args, **kwargs)
        raise _refusal("a decision on y's values" if name == "_local_scalar_dense" else name)

    @property
    def start(self) -> int:
        return int(self.places.as_strided((), ())) if self.numel() else 0


def record(function: Callable[[Tensor], Tensor], shape: Sequence[int]) -> tuple[Tape, int]:
    """The tape of a function of floats in that shape, and the place of its result."""
    tape = Tape()
    with torch.no_grad(), in_mode(recorder=_Recorder(tape)):
        try:
            return tape, _dense(function(_result(tape.block(math.prod(shape)), shape))).start
        except InputError:
            raise
        except (RuntimeError, TypeError, ValueError) as error:  # a user's model may do anything
            raise InputError(f"this model's E cannot be recorded: {first_line(error)}") from error


class _Recorder:
    """The `Mode.recorder`, which puts one instruction in place of a `fused` function."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    def __call__(self, function: Callable, *args: Any) -> Any:
        return (_search if function is shortener.search else _lump)(*args)


def _tape() -> Tape:
    return current_mode().recorder.tape  # type: ignore[union-attr]


def _refusal(what: str) -> InputError:
    return InputError(f"this model's E needs {what}, which a native library lacks; export to ONNX")


def _result(block: Block, shape: Sequence[int], dtype: torch.dtype = torch.float32) -> Recorded:
    return Recorded(block.places(*shape), {block}, dtype)


def _recorded(values: Operand) -> Recorded:
    if isinstance(values, Recorded):
        return values
    if (values := torch.as_tensor(values)).is_complex():
        raise _refusal("complex arithmetic")
    distinct = values[tuple(slice(None if stride else 1) for stride in values.stride())]
    block = _tape().load(distinct.float().numpy(force=True))
    return Recorded(block.places(*distinct.shape).expand(values.shape), {block}, values.dtype)


def _dense(values: Operand, alignment: int = 1) -> Recorded:
    """The same values, one after the other on the heap."""
    if type(values) is Tensor and values.numel() <= _MOST_SPELT_OUT:
        values = values.contiguous()
    if (values := _recorded(values)).is_complex():
        raise _refusal("complex arithmetic")
    places = values.places.numpy()
    if not values.start % alignment and (np.diff(places.ravel()) == 1).all():
        return values
    return _result(_tape().gather(places), values.shape, values.dtype)


def _moved(op: Any, positions: Sequence[int], args: Sequence[Any], kwargs: dict) -> Any:
    """Do to the places what the operation does to the values."""
    if op is torch.ops.aten.copy_.default and not isinstance(args[0], Recorded):
        raise _refusal("to write into a tensor that it has not made from y")
    if op is torch.ops.aten.index_put.default and any(args[3:]):
        raise _refusal("index_put with accumulate")
    operands, sources = list(args), []
    for position, operand in enumerate(args):
        is_list = isinstance(operand, list | tuple)
        if position in positions:
            sources += (parts := [_recorded(part) for part in (operand if is_list else [operand])])
            operands[position] = [part.places for part in parts] if is_list else parts[0].places
        elif Recorded in map(type, operand if is_list else [operand]):
            return _taken(op, *args)
    places, first = op(*operands, **kwargs), sources[0]
    blocks = first.blocks if op.is_view or places is first.places else set()
    blocks.update(*[source.blocks for source in sources])
    if isinstance(places, Tensor):
        return first if places is first.places else Recorded(places, blocks, first.dtype)
    return [Recorded(part, blocks, first.dtype) for part in places]


def _taken(op: Any, table: Tensor, *args: Any) -> Tensor:
    """Rows of a table, by numbers that depend on y."""
    is_by_rows = op is torch.ops.aten.index_select.default and args[0] == 0
    if not is_by_rows and (op is not torch.ops.aten.index.Tensor or len(args[0]) > 1):
        raise _refusal(f"this form of {op.overloadpacket.__name__}")
    if (numbers := args[1] if is_by_rows else args[0][0]).dtype == torch.bool:
        raise _refusal("a shape that depends on y's values")
    rows, numbers, count, size = _dense(table), _dense(numbers), numbers.numel(), table[0].numel()
    block = _tape().emit(Op.TAKE, count * size, count, numbers.start, rows.start, len(rows), size)
    return _result(block, (*numbers.shape, *table.shape[1:]))


def _mapped(op: Op, *operands: Operand) -> Tensor:
    tensors = [torch.as_tensor(operand) for operand in operands]
    shape = torch.broadcast_shapes(*(tensor.shape for tensor in tensors))
    has_truths = all(tensor.dtype == torch.bool for tensor in tensors[op == Op.WHERE :])
    is_truth = op in (Op.LESS, Op.EQUAL) or has_truths
    steps = [int(tensor.numel() != 1) for tensor in tensors]
    rows = [
        _dense(tensor.expand(shape) if step else tensor.reshape(1).expand(LANES))
        for tensor, step in zip(tensors, steps, strict=True)
    ]
    places = [number for row, step in zip(rows, steps, strict=True) for number in (row.start, step)]
    block = _tape().emit(op, shape.numel(), shape.numel(), *places)
    return _result(block, shape, torch.bool if is_truth else torch.float32)


def _reduced(op: Op, values: Tensor, dim: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
    """By halves, each of which lies in a row once the reduced axes come first."""
    named = np.ravel(range(values.ndim) if dim in (None, []) else dim)
    axes = sorted(int(axis) % values.ndim for axis in named)
    kept = [1 if i in axes else n for i, n in enumerate(values.shape) if keepdim or i not in axes]
    rows: Tensor = _dense(values.movedim(axes, list(range(len(axes)))).reshape(-1, *kept))
    rows = rows.float() if op == Op.ADD else rows
    while half := len(rows) // 2:
        rows = torch.cat([_mapped(op, rows[:half], rows[half : 2 * half]), rows[2 * half :]])
    return rows[0]


def _mean(values: Tensor, *args: Any, **_: Any) -> Tensor:
    total = _reduced(Op.ADD, values, *args)
    return total / (values.numel() // total.numel())


def _variance(
    values: Tensor, dim: Any = None, correction: float = 1, keepdim: bool = False
) -> Tensor:
    total = _reduced(Op.ADD, (values - _mean(values, dim, True)) ** 2, dim, keepdim)
    return total / (values.numel() // total.numel() - correction)


def _product(left: Tensor, right: Tensor, biases: Operand = 0.0) -> Tensor:
    """For ``[count, rows, terms]`` and ``[count, terms, columns]``, with a bias for each column."""
    (count, rows, terms), columns, a = left.shape, right.shape[2], _recorded(left)
    steps = [int(a.places.diff(dim=i).flatten()[0]) if a.shape[i] > 1 else 0 for i in range(3)]
    if min(steps) < 0 or any((a.places.diff(dim=i) != steps[i]).any() for i in range(3)):
        a, steps = _dense(a), [rows * terms, terms, 1]
    margin, width = (0, -columns % LANES), columns + -columns % LANES
    b = _dense(pad(right, margin), LANES)
    first = _dense(pad(torch.as_tensor(biases).expand(columns), margin), LANES)
    _tape().reaches(int(a.places.max()) + LANES * steps[1] + 1)  # whole strips of rows are computed
    operands = count, a.start, *steps, b.start, first.start, rows, terms, width // LANES
    block = _tape().emit(Op.MULTIPLY, (count * rows + LANES) * width, *operands)
    return _result(block, (count, rows, width))[..., :columns]


def _affine(
    biases: Tensor, left: Tensor, right: Tensor, beta: float = 1, alpha: float = 1
) -> Tensor:
    if biases.ndim == beta == alpha == 1:
        return _product(left[None], right[None], biases)[0]
    return beta * biases + alpha * (left @ right)


def _convolution(values: Tensor, taps: Tensor, biases: Tensor | None, *form: Any) -> Tensor:
    (stride, padding, dilation, is_transposed, _, groups), reach = form, taps.shape[-1]
    if taps.ndim != 3 or is_transposed or (groups, *dilation) != (1, 1):
        raise _refusal("a convolution that is not plain and in one dimension")
    rows = _dense(pad(values, [padding[0]] * 2).mT)
    windows, matrix = rows.unfold(1, reach, stride[0]).mT.flatten(2), taps.permute(2, 1, 0)
    matrices = matrix.flatten(0, 1).expand(len(rows), -1, -1)
    return _product(windows, matrices, 0.0 if biases is None else biases).mT


def _index_add(total: Tensor, dim: int, index: Tensor, values: Tensor, alpha: float = 1) -> Tensor:
    """In as many rounds as an index comes up."""
    if isinstance(index, Recorded):
        raise _refusal("sums at places that depend on y's values")
    padded, numbers = pad(_times(values, alpha).movedim(dim, -1), (0, 1)), np.arange(len(index))
    while len(numbers):
        targets, firsts = np.unique(index.numpy()[numbers], return_index=True)
        sources = np.full(total.shape[dim], len(index))
        sources[targets], numbers = numbers[firsts], np.delete(numbers, firsts)
        total = total + padded.movedim(-1, dim).index_select(dim, torch.from_numpy(sources))
    return total


def _search(centres: Tensor, heads: Tensor, tails: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    (n, frames), size, lags = centres.shape, heads.shape[1], tails.shape[1]
    inputs = list(map(_dense, (pad(centres, (0, LANES - frames)), heads, tails, scales)))
    scratch = _tape().block((3 + 2 * lags) * size * LANES)
    operands = scratch.start, *(part.start for part in inputs), n, size, lags
    block = _tape().emit(Op.SEARCH, 3 * n * size * LANES, *operands)
    states, bits = _result(block, (3 * n, size, LANES))[..., :frames].split([n, 2 * n])
    return _dense(states), _dense(bits.unflatten(0, (n, 2)))


def _lump(states: Tensor, bits: Tensor, gains: Tensor, count: int) -> Tensor:
    (n, size, frames), chain = states.shape, list(map(_dense, (states, bits, gains)))
    scratch, shape = _tape().block(scratch_for(size, count) * LANES), (frames, n, 2, count, count)
    operands = scratch.start, *(part.start for part in chain), 0, n, size, count, frames
    return _result(_tape().emit(Op.LUMP, math.prod(shape), *operands), shape)


def _converted(values: Recorded, dtype: torch.dtype | None = None, **_: Any) -> Tensor:
    dtype = dtype or values.dtype
    if dtype.is_complex != values.is_complex():
        raise _refusal("complex arithmetic")
    if dtype == torch.bool != values.dtype:
        return values != 0
    if values.is_floating_point() and not dtype.is_floating_point:
        values = _recorded(torch.where(values < 0, -(-values).floor(), values.floor()))
    return Recorded(values.places.clone(), set(values.blocks), dtype)


def _filled(like: Tensor, shape: Sequence[int], value: Operand, dtype: Any = None, **_: Any) -> Any:
    """It may yet be written to, so it has places of its own."""
    one = _recorded(value)
    return Recorded(one.places.expand(*shape).clone(), set(one.blocks), dtype or like.dtype)


def _filled_like(like: Tensor, value: Operand = 0.0, **options: Any) -> Tensor:
    return _filled(like, like.shape, value, **options)


def _padded(values: Recorded, margins: Sequence[int], value: float = 0.0) -> Tensor:
    filler = _recorded(float(value))
    return Recorded(pad(values.places, margins, value=filler.start), values.blocks | filler.blocks)


def _as_complex(parts: Recorded) -> Tensor:
    parts = _dense(parts)
    return Recorded(parts.places[..., 0], parts.blocks, torch.complex64)


def _clamped(values: Tensor, low: Operand | None = None, high: Operand | None = None) -> Tensor:
    values = values if low is None else _mapped(Op.MOST, values, low)
    return values if high is None else _mapped(Op.LEAST, values, high)


def _power(values: Tensor, exponent: Operand) -> Tensor:
    if isinstance(exponent, Tensor) or exponent % 1:
        return (torch.as_tensor(values).log() * exponent).exp()
    if exponent <= 0:
        return 1 / _power(values, -exponent) if exponent else torch.ones_like(values)
    if exponent % 2:
        return values * _power(values, exponent - 1) if exponent > 1 else values
    return _power(values * values, exponent // 2)


def _times(values: Any, factor: float) -> Any:
    return values if factor == 1 else values * factor


def _quotient(a: Operand, b: Operand, rounding_mode: str | None = None) -> Tensor:
    ratio = _mapped(Op.DIVIDE, a, b)
    return ratio.floor() if rounding_mode == "floor" else ratio.long() if rounding_mode else ratio


def _logic(op: Op, a: Tensor, b: Tensor) -> Tensor:
    if {a.dtype, getattr(b, "dtype", torch.bool)} != {torch.bool}:
        raise _refusal("operations on the bits of integers")
    return _mapped(op, a, torch.as_tensor(b))


_PLAIN = {"mul": Op.TIMES, "maximum": Op.MOST, "minimum": Op.LEAST, "lt": Op.LESS, "eq": Op.EQUAL}
_PLAIN |= {op.name.lower(): op for op in Op if op >= Op.WHERE}
_REDUCING = {"sum": Op.ADD, "amax": Op.MOST, "amin": Op.LEAST, "any": Op.MOST, "all": Op.LEAST}
_RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(_mapped, op) for name, op in _PLAIN.items()},
    **{name: partial(_reduced, op) for name, op in _REDUCING.items()},
    **dict.fromkeys(("_to_copy", "convert_element_type"), _converted),
    **dict.fromkeys(("new_empty", "new_zeros"), partial(_filled, value=0.0)),
    "new_full": _filled,
    "new_ones": partial(_filled, value=1.0),
    **dict.fromkeys(("empty_like", "fill", "full_like"), _filled_like),
    "constant_pad_nd": _padded,
    "view_as_complex": _as_complex,
    "view_as_real": lambda z: Recorded(z.places[..., None] + torch.arange(2), z.blocks),
    "broadcast_in_dim": lambda x, shape, axes: x.reshape(
        [x.shape[axes.index(i)] if i in axes else 1 for i in range(len(shape))]
    ).expand(shape),
    "add": lambda a, b, alpha=1: _mapped(Op.ADD, a, _times(b, alpha)),
    "sub": lambda a, b, alpha=1: _mapped(Op.SUBTRACT, a, _times(b, alpha)),
    "div": _quotient,
    "pow": _power,
    "clamp": _clamped,
    "mean": _mean,
    "var": _variance,
    "neg": lambda x: x * -1,
    "abs": lambda x: x.maximum(-x),
    "floor": lambda x: (near := x.round()) - (x < near).float(),
    "reciprocal": lambda x: _mapped(Op.DIVIDE, 1.0, x),
    "rsqrt": lambda x: 1 / x.sqrt(),
    "sigmoid": lambda x: 1 / (1 + (-x).exp()),
    "tanh": lambda x: 1 - 2 / (1 + (2 * x).exp()),
    "asinh": lambda x: (x.abs() + (x * x + 1).sqrt()).log() * torch.where(x < 0, -1.0, 1.0),
    "gt": lambda a, b: _mapped(Op.LESS, b, a),
    "ge": lambda a, b: ~(a < b),
    "le": lambda a, b: ~(a > b),
    "ne": lambda a, b: ~(a == b),
    "bitwise_not": lambda x: _logic(Op.EQUAL, x, torch.tensor(False)),
    "bitwise_and": partial(_logic, Op.LEAST),
    "bitwise_or": partial(_logic, Op.MOST),
    "mm": lambda left, right: _product(left[None], right[None])[0],
    "bmm": _product,
    "addmm": _affine,
    "convolution": _convolution,
    "index_add": _index_add,
}
