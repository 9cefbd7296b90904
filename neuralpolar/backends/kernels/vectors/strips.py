"""A strip: as many float vectors as fit in the registers, to sum a layer's outputs together.

In memory, a strip's numbers or vectors lie `step` apart.
"""

from llvmlite.ir import Value
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target

from neuralpolar.backends.kernels.vectors.primitives import Site, Vector, cpu_features, primitive

STRIP = 16 if "+avx512f" in cpu_features(cpu_target.target_context) else 4
_FLOATS = Vector(types.float32)
_TOTALS = types.UniTuple(_FLOATS, STRIP)


def _splats(site: Site, start: Value, step: Value) -> list[Value]:
    numbers = map(site.builder.load, site.addresses(start, step, STRIP))
    return [site.widen(number, types.float32, _FLOATS) for number in numbers]


@primitive(lambda numbers, _: _TOTALS(numbers, types.intp))
def splat_each(site: Site, numbers: Value, step: Value) -> Value:
    return site.context.make_tuple(site.builder, _TOTALS, _splats(site, numbers, step))


@primitive(lambda start, _: _TOTALS(start, types.intp))
def load_each(site: Site, start: Value, step: Value) -> Value:
    vectors = map(site.builder.load, site.addresses(start, step, STRIP))
    return site.context.make_tuple(site.builder, _TOTALS, list(vectors))


@primitive(lambda totals, x, numbers, _: _TOTALS(totals, x, numbers, types.intp))
def add_products(site: Site, totals: Value, x: Value, numbers: Value, step: Value) -> Value:
    """totals[i] + x * numbers[i * step] for each i."""
    before = cgutils.unpack_tuple(site.builder, totals)
    pairs = zip(_splats(site, numbers, step), before, strict=True)
    after = [site.call("llvm.fmuladd.v16f32", x, *pair) for pair in pairs]
    return site.context.make_tuple(site.builder, _TOTALS, after)


@primitive(lambda start, _, totals: types.none(start, types.intp, totals))
def store_each(site: Site, start: Value, step: Value, totals: Value) -> None:
    for i, address in enumerate(site.addresses(start, step, STRIP)):
        site.builder.store(site.builder.extract_value(totals, i), address)
