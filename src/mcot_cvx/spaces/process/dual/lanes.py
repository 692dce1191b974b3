"""One operation on a fixed number of neighbouring floats, as a single vector instruction for LLVM.

Numba's own loops over so few numbers spend most of their time on checks for overlap and on remainders.
"""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

LANES = 16  # two cache lines


@intrinsic
def blend(
    typing: Context,
    result: types.Array,
    place: types.Integer,
    a: types.Float,
    first: types.Array,
    i: types.Integer,
    b: types.Float,
    second: types.Array,
    j: types.Integer,
) -> tuple[Signature, Callable[..., None]]:
    """`result[place] = a * first[i] + b * second[j]`, for contiguous arrays of floats with `LANES` columns."""
    signature = types.void(result, types.intp, types.float64, first, types.intp, types.float64, second, types.intp)
    vector, fast = ir.VectorType(ir.DoubleType(), LANES), ["fast"]

    def generate(context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]) -> None:
        def row(number: int) -> ir.Value:
            data = context.make_array(signature.args[number])(context, builder, arguments[number]).data
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [arguments[number + 1]])

        def scaled(number: int) -> ir.Value:
            factor = builder.insert_element(vector(ir.Undefined), arguments[number], ir.IntType(32)(0))
            factors = builder.shuffle_vector(factor, factor, ir.VectorType(ir.IntType(32), LANES)(None))
            return builder.fmul(factors, builder.load(row(number + 1), align=8), flags=fast)

        builder.store(builder.fadd(scaled(2), scaled(5), flags=fast), row(0), align=8)

    return signature, generate
