"""Sorting a few vectors lane by lane, with no branch."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


def _network(count: int) -> Iterator[tuple[int, int]]:
    """The comparisons of Batcher's odd-even merge sort."""
    run = 1
    while run < count:
        gap = run
        while gap:
            for low in range(count - gap):
                in_one_merge = low // (2 * run) == (low + gap) // (2 * run)
                if in_one_merge and (low - gap % run) % (2 * gap) < gap:
                    yield low, low + gap
            gap //= 2
        run *= 2


@intrinsic
def sort_lanes(_: Any, address: Any, count: Any) -> Any:
    """Sorts `count` (a constant) vectors of LANES floats in place. None may be NaN."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.inttoptr(args[0], _VECTOR.as_pointer())
        places = [builder.gep(first, [ir.IntType(32)(k)]) for k in range(count.literal_value)]
        values = [builder.load(place, align=1) for place in places]
        for low, high in _network(len(values)):
            a, b = values[low], values[high]
            values[low] = builder.select(builder.fcmp_ordered("<", a, b), a, b)
            values[high] = builder.select(builder.fcmp_ordered("<", a, b), b, a)
        for place, value in zip(places, values, strict=True):
            builder.store(value, place, align=1)
        return context.get_dummy_value()

    return types.none(types.int64, count), codegen
