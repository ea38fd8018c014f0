"""Vector values for Numba, where its loop vectoriser gives up.

They lower to portable LLVM vector operations, so one source gives AVX2, AVX-512 or NEON.
Memory is named by address (`array.ctypes.data` plus bytes), unaligned and unchecked.
A scalar beside a vector is cast to the vector's element and repeated.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


class Vector(types.Type):
    def __init__(self, element: Any, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(f"{element}x{lanes}")

    @property
    def real(self) -> bool:
        return isinstance(self.element, types.Float)

    @property
    def llvm(self) -> Any:
        bits = 1 if self.element == types.boolean else self.element.bitwidth
        return ir.VectorType(ir.FloatType() if self.real else ir.IntType(bits), self.lanes)

    def prefix(self) -> str:
        return "s" if self.element.signed else "u"


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _intrinsic_call(builder: Any, name: str, vector: Vector, result: Any, *args: Any) -> Any:
    suffix = f"v{vector.lanes}" + ("f32" if vector.real else str(vector.llvm.element))
    kind = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
    return builder.call(function, args)


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, vector.element)
    blank = ir.Constant(vector.llvm, ir.Undefined)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None)
    return builder.shuffle_vector(first, blank, zeros)


def _lanewise(emit: Callable[..., Any], mask: bool = False) -> Any:
    """An intrinsic of two operands, from `emit(builder, vector, a, b)`."""

    @intrinsic
    def operation(_: Any, a: Any, b: Any) -> Any:
        vector = a if isinstance(a, Vector) else b
        if isinstance(b, Vector) and b != vector:
            return None

        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(args, signature.args, strict=True)
            return emit(builder, vector, *(_spread(context, builder, *p, vector) for p in pairs))

        return (Vector(types.boolean, vector.lanes) if mask else vector)(a, b), codegen

    return operation


def _bind(symbol: Any, operation: Any) -> None:
    @overload(symbol)
    def _(a, b):  # type: ignore[no-untyped-def]  # Numba compares it with the lambda's signature.
        if isinstance(a, Vector) or isinstance(b, Vector):
            return lambda a, b: operation(a, b)
        return None


def _instruction(whole: str, real: str = "") -> Any:
    return _lanewise(lambda builder, v, a, b: getattr(builder, real if v.real else whole)(a, b))


def _compare(builder: Any, vector: Vector, relation: str, a: Any, b: Any) -> Any:
    if vector.real:
        return builder.fcmp_ordered(relation, a, b)
    return (builder.icmp_signed if vector.element.signed else builder.icmp_unsigned)(relation, a, b)


def _comparison(relation: str) -> Any:
    return _lanewise(lambda builder, v, a, b: _compare(builder, v, relation, a, b), mask=True)


def _extreme(relation: str) -> Any:
    """Gives the second operand where either is NaN, as x86 does in one instruction."""
    return _lanewise(
        lambda builder, v, a, b: builder.select(_compare(builder, v, relation, a, b), a, b)
    )


_bind(operator.add, _instruction("add", "fadd"))
_bind(operator.sub, _instruction("sub", "fsub"))
_bind(operator.mul, _instruction("mul", "fmul"))
_bind(operator.truediv, _instruction("", "fdiv"))
_bind(operator.floordiv, _instruction("udiv"))
_bind(operator.and_, _instruction("and_"))
_bind(operator.or_, _instruction("or_"))
_bind(operator.xor, _instruction("xor"))
_bind(operator.lshift, _instruction("shl"))
_bind(
    operator.rshift,
    _lanewise(lambda builder, v, a, b: (builder.ashr if v.element.signed else builder.lshr)(a, b)),
)
_bind(operator.lt, _comparison("<"))
_bind(operator.le, _comparison("<="))
_bind(operator.gt, _comparison(">"))
_bind(operator.ge, _comparison(">="))
_bind(
    operator.ne,
    _lanewise(lambda builder, v, a, b: builder.not_(_compare(builder, v, "==", a, b)), mask=True),
)
_bind(operator.eq, _comparison("=="))
minimum = _extreme("<")
maximum = _extreme(">")
saturating_add = _lanewise(
    lambda builder, v, a, b: _intrinsic_call(builder, "uadd.sat", v, v.llvm, a, b)
)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    vector = a if isinstance(a, Vector) else b

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        yes, no = (_spread(context, builder, args[i], signature.args[i], vector) for i in (1, 2))
        return builder.select(args[0], yes, no)

    return vector(mask, a, b), codegen


def _unary(name: Callable[[Vector], str], reduces: bool = False) -> Any:
    @intrinsic
    def operation(_: Any, a: Any) -> Any:
        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            result = a.llvm.element if reduces else a.llvm
            return _intrinsic_call(builder, name(a), a, result, args[0])

        return (a.element if reduces else a)(a), codegen

    return operation


count_bits = _unary(lambda _: "ctpop")
magnitude = _unary(lambda _: "fabs")
floor = _unary(lambda _: "floor")
ceil = _unary(lambda _: "ceil")
least = _unary(lambda vector: f"vector.reduce.{vector.prefix()}min", reduces=True)


@intrinsic
def first_true(_: Any, mask: Any) -> Any:
    """The first lane that is set, or the number of lanes."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(mask.lanes))
        return builder.zext(builder.cttz(bits, ir.IntType(1)(0)), ir.IntType(64))

    return types.int64(mask), codegen


@intrinsic
def true_bits(_: Any, mask: Any) -> Any:
    """A whole number with a bit for each lane that is set."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.lanes)), ir.IntType(64))

    return types.int64(mask), codegen


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Its place in a whole number that is not 0."""
    return types.int64(types.int64), lambda c, builder, s, args: builder.cttz(
        *args, cgutils.true_bit
    )


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    return value.element(value, index), lambda c, builder, s, args: builder.extract_element(*args)


@intrinsic
def load(_: Any, element: Any, lanes: Any, address: Any) -> Any:
    """`lanes` values of a NumPy scalar type; `lanes` is a constant."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(element.instance_type, lanes.literal_value)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.inttoptr(args[2], vector.llvm.as_pointer())
        return builder.load(pointer, align=1, typ=vector.llvm)

    return vector(element, lanes, types.int64), codegen


@intrinsic
def peek(_: Any, element: Any, address: Any) -> Any:
    """One value, as a scalar."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return builder.load(builder.inttoptr(args[1], kind.as_pointer()), typ=kind)

    return element.instance_type(element, types.int64), codegen


@intrinsic
def store(_: Any, address: Any, value: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[1], builder.inttoptr(args[0], value.llvm.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(types.int64, value), codegen


def _first_lanes(context: Any, builder: Any, vector: Vector, count: Any) -> Any:
    indices = Vector(types.int32, vector.lanes)
    limit = _spread(context, builder, count, types.int64, indices)
    return builder.icmp_signed("<", ir.Constant(indices.llvm, list(range(vector.lanes))), limit)


@intrinsic
def load_first(_: Any, element: Any, lanes: Any, address: Any, count: Any) -> Any:
    """For the end of a row: lanes from `count` on are not read, and are NaN or 0."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(element.instance_type, lanes.literal_value)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.inttoptr(args[2], vector.llvm.as_pointer())
        result = cgutils.alloca_once(builder, vector.llvm)
        whole = builder.icmp_signed(">=", args[3], args[3].type(vector.lanes))
        with builder.if_else(whole, likely=True) as (then, otherwise):
            with then:
                builder.store(builder.load(pointer, align=1, typ=vector.llvm), result)
            with otherwise:
                mask = _first_lanes(context, builder, vector, args[3])
                rest = ir.Constant(vector.llvm, [math.nan if vector.real else 0] * vector.lanes)
                given = pointer, ir.IntType(32)(1), mask, rest
                builder.store(
                    _intrinsic_call(builder, "masked.load", vector, vector.llvm, *given), result
                )
        return builder.load(result)

    return vector(element, lanes, types.int64, types.int64), codegen


@intrinsic
def store_first(_: Any, address: Any, value: Any, count: Any) -> Any:
    """Likewise, lanes from `count` on are not written."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.inttoptr(args[0], value.llvm.as_pointer())
        whole = builder.icmp_signed(">=", args[2], args[2].type(value.lanes))
        with builder.if_else(whole, likely=True) as (then, otherwise):
            with then:
                builder.store(args[1], pointer, align=1)
            with otherwise:
                mask = _first_lanes(context, builder, value, args[2])
                given = args[1], pointer, ir.IntType(32)(1), mask
                _intrinsic_call(builder, "masked.store", value, ir.VoidType(), *given)
        return context.get_dummy_value()

    return types.none(types.int64, value, types.int64), codegen


@intrinsic
def poke(_: Any, element: Any, address: Any, value: Any) -> Any:
    """Stores one scalar, as that type."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = context.cast(builder, args[2], signature.args[2], element.instance_type)
        builder.store(scalar, builder.inttoptr(args[1], scalar.type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(element, types.int64, value), codegen


@intrinsic
def gather(_: Any, element: Any, address: Any, indices: Any) -> Any:
    """The elements at `indices` of the array that begins at `address`."""
    vector = Vector(element.instance_type, indices.lanes)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, result = vector.llvm.element, ir.Constant(vector.llvm, ir.Undefined)
        first = builder.inttoptr(args[1], kind.as_pointer())
        for k in map(ir.IntType(32), range(vector.lanes)):
            place = builder.gep(first, [builder.extract_element(args[2], k)], source_etype=kind)
            result = builder.insert_element(result, builder.load(place, typ=kind), k)
        return result

    return vector(element, types.int64, indices), codegen


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Asks for memory that will soon be read; any address is safe."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, word = builder.inttoptr(args[0], cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, word(0), word(2), word(1)])
        return context.get_dummy_value()

    return types.none(types.int64), codegen


@intrinsic
def splat(_: Any, element: Any, lanes: Any, value: Any) -> Any:
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(element.instance_type, lanes.literal_value)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread(context, builder, args[2], signature.args[2], vector)

    return vector(element, lanes, value), codegen


@intrinsic
def ramp(_: Any, element: Any, lanes: Any) -> Any:
    """0, 1, 2 and so on."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(element.instance_type, lanes.literal_value)
    return vector(element, lanes), lambda *_: ir.Constant(vector.llvm, list(range(vector.lanes)))


@intrinsic
def convert(_: Any, element: Any, value: Any) -> Any:
    """Each lane as another type. Floats are cut towards 0, and must fit."""
    vector = Vector(element.instance_type, value.lanes)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if vector.real:
            return (builder.sitofp if value.element.signed else builder.uitofp)(
                args[1], vector.llvm
            )
        if value.real:
            return builder.fptosi(args[1], vector.llvm)
        if vector.element.bitwidth < value.element.bitwidth:
            return builder.trunc(args[1], vector.llvm)
        return (builder.sext if value.element.signed else builder.zext)(args[1], vector.llvm)

    return vector(element, value), codegen


@intrinsic
def reinterpret(_: Any, element: Any, value: Any) -> Any:
    """The same bits as lanes of another type."""
    kind = element.instance_type
    vector = Vector(kind, value.lanes * value.element.bitwidth // kind.bitwidth)
    return vector(element, value), lambda c, builder, s, args: builder.bitcast(args[1], vector.llvm)


def shuffler(order: Iterable[int]) -> Any:
    """An operation on two vectors laid end to end, which picks the lanes `order`."""
    lanes = list(order)
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)

    @intrinsic
    def operation(_: Any, a: Any, b: Any) -> Any:
        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.shuffle_vector(*args, mask)

        return Vector(a.element, len(lanes))(a, b), codegen

    return operation


@intrinsic
def keep(_: Any, array: Any) -> Any:
    """Numba frees an array after its name's last use; call this after its address's last use."""
    return types.none(array), lambda context, *_: context.get_dummy_value()


def address_of(array: Any) -> int:
    """An array's address as a signed number, so that offsets add without becoming floats."""
    return int(array.ctypes.data)


@overload(address_of)
def _address_of(array):  # type: ignore[no-untyped-def]
    return lambda array: types.int64(array.ctypes.data)
