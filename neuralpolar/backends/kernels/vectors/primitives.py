"""A vector type for Numba, its operators, and the means to define a primitive on it.

Numba's loop vectoriser gives up on shuffles and on short loops. A primitive maps straight to LLVM's
vector instructions, which it lowers for any CPU. None sets a fast-math flag.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.cpu import CPUContext
from numba.core.typing.templates import Signature

from neuralpolar.backends.kernels import LANES

INDEX = ir.IntType(32)


class Vector(types.Type):
    """The type of `count` lanes, each of type `scalar`."""

    def __init__(self, scalar: types.Type, count: int = LANES) -> None:
        self.scalar, self.count = scalar, count
        super().__init__(f"Vector({scalar}, {count})")


@extending.register_model(Vector)
class _VectorModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        lane = manager.lookup(kind.scalar).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.count))


def common_vector(*kinds: types.Type) -> Vector | None:
    """The one vector type among these, if the rest are numbers."""
    vectors = {kind for kind in kinds if isinstance(kind, Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def cpu_features(context: CPUContext) -> list[str]:
    """Such as "+avx2". Numba keeps a separate cache for each set of them."""
    return context.codegen().magic_tuple()[2].split(",")


@dataclass
class Site:
    """The place in a kernel at which a primitive emits its instructions."""

    context: CPUContext
    builder: ir.IRBuilder
    signature: Signature

    @property
    def result(self) -> ir.Type:
        """LLVM's type for what the primitive returns."""
        return self.context.get_value_type(self.signature.return_type)

    def shuffle(self, first: ir.Value, second: ir.Value, lanes: Sequence[int]) -> ir.Value:
        """These lanes of two vectors, which are numbered end to end."""
        indices = ir.Constant(ir.VectorType(INDEX, len(lanes)), list(lanes))
        return self.builder.shuffle_vector(first, second, indices)

    def widen(self, value: ir.Value, kind: types.Type, wanted: Vector) -> ir.Value:
        """A vector as it is, or a number in every lane."""
        if isinstance(kind, Vector):
            return value
        blank = ir.Constant(self.context.get_value_type(wanted), None)
        number = self.context.cast(self.builder, value, kind, wanted.scalar)
        first = self.builder.insert_element(blank, number, INDEX(0))
        return self.shuffle(first, blank, [0] * wanted.count)

    def widened(self, *values: ir.Value) -> list[ir.Value]:
        """The primitive's last arguments, all as vectors of one type."""
        kinds = self.signature.args[-len(values) :]
        wanted = common_vector(*kinds)
        assert wanted is not None
        return [self.widen(*pair, wanted) for pair in zip(values, kinds, strict=True)]

    def call(self, name: str, *operands: ir.Value, result: ir.Type = None) -> ir.Value:
        """Call one of LLVM's intrinsics. By default its result is like its first operand."""
        kind = ir.FunctionType(result or operands[0].type, [operand.type for operand in operands])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, operands)

    def addresses(self, start: ir.Value, step: ir.Value, count: int) -> list[ir.Value]:
        """`count` pointers, `step` items apart."""
        offsets = (self.builder.mul(step, step.type(i)) for i in range(count))
        return [self.builder.gep(start, [offset]) for offset in offsets]


def primitive(signature: Callable) -> Callable[[Callable], Any]:
    """Make a function for kernels of ``emit(site, *values)``. Kernels leave out the site.

    `signature` maps the arguments' types to ``result(*types)``, or to None if they do not fit.
    """

    def define(emit: Callable[..., ir.Value]) -> Any:
        def lower(
            context: CPUContext, builder: ir.IRBuilder, typed: Signature, values: tuple
        ) -> ir.Value:
            return emit(Site(context, builder, typed), *values) or context.get_dummy_value()

        @wraps(emit)
        def typer(_: object, *kinds: types.Type) -> tuple | None:
            return None if (typed := signature(*kinds)) is None else (typed, lower)

        return extending.intrinsic(typer)

    return define


def _define_operator(function: Callable, on_floats: str, on_integers: str) -> None:
    """Give vectors an operator: a method of LLVM's builder, or a comparison."""
    compares = not on_integers.isidentifier()

    def result(left: types.Type, right: types.Type) -> Vector | None:
        kind = common_vector(left, right)
        return kind and (Vector(types.boolean, kind.count) if compares else kind)

    def lower(
        context: CPUContext, builder: ir.IRBuilder, typed: Signature, values: tuple
    ) -> ir.Value:
        left, right = Site(context, builder, typed).widened(*values)
        is_float = left.type.element == ir.FloatType()
        if not compares:
            return getattr(builder, on_floats if is_float else on_integers)(left, right)
        if not is_float:
            return builder.icmp_signed(on_integers, left, right)
        compare = builder.fcmp_unordered if on_floats == "!=" else builder.fcmp_ordered
        return compare(on_floats, left, right)

    extending.type_callable(function)(lambda _: result)
    for kinds in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        extending.lower_builtin(function, *kinds)(lower)


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")
_define_operator(operator.truediv, "fdiv", "sdiv")
_define_operator(operator.and_, "", "and_")
_define_operator(operator.or_, "", "or_")
_define_operator(operator.xor, "", "xor")
_define_operator(operator.lshift, "", "shl")
_define_operator(operator.rshift, "", "ashr")
_define_operator(operator.lt, "<", "<")
_define_operator(operator.gt, ">", ">")
_define_operator(operator.eq, "==", "==")
_define_operator(operator.ne, "!=", "!=")
