"""From arrays with a frame in each row to lanes, and back, a square tile at a time."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nafdm_torch.kernels.simd.compiling import helper
from nafdm_torch.kernels.simd.grids import addresses, empty, put, take
from nafdm_torch.kernels.simd.lane_types import WIDTH, Grid, RealLanes


def _row_pointer(context: Any, builder: Any, kind: Any, values: Any) -> Any:
    array = context.make_array(kind)(context, builder, values[0])
    pointer = cgutils.get_item_pointer(context, builder, kind, array, list(values[1:3]))
    return builder.bitcast(pointer, context.get_value_type(RealLanes(kind.dtype)).as_pointer())


@intrinsic
def _read_row(_: Any, array: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, array, values), align=4)

    return RealLanes(array.dtype)(array, types.intp, types.intp), generate


@intrinsic
def _prefetch(_: Any, array: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, word = _row_pointer(context, builder, array, values), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into the second-level cache, as data.
        builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), *map(word, (0, 2, 1))])
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp), generate


@intrinsic
def _write_row(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[3]
        if lanes.scalar != array.dtype:
            vector = builder.fptrunc(vector, context.get_value_type(RealLanes(array.dtype)))
        builder.store(vector, _row_pointer(context, builder, array, values), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, lanes), generate


@intrinsic
def _transpose(_: Any, source: Any, start: Any, target: Any, offset: Any) -> Any:
    """Interleaving the two halves of the rows log2(WIDTH) times transposes them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def pointers(grid: Any, first: Any) -> list[Any]:
            (base,) = addresses(context, builder, source, grid, first, types.intp)
            return [builder.gep(base, [first.type(row)]) for row in range(WIDTH)]

        half, mask = WIDTH // 2, ir.VectorType(ir.IntType(32), WIDTH)
        zips = [mask([side + i // 2 + i % 2 * WIDTH for i in range(WIDTH)]) for side in (0, half)]
        rows = [builder.load(pointer) for pointer in pointers(*values[:2])]
        for _ in range(WIDTH.bit_length() - 1):
            rows = [
                builder.shuffle_vector(rows[i], rows[i + half], z)
                for i in range(half)
                for z in zips
            ]
        for row, pointer in zip(rows, pointers(*values[2:]), strict=True):
            builder.store(row, pointer)
        return context.get_dummy_value()

    return types.none(source, types.intp, target, types.intp), generate


@helper
def gather(array: Any, frames: Any, first: int, target: Grid, pitch: int, length: int) -> None:
    """Fill lanes from the rows ``frames[first:]``, whose runs of ``length`` go ``pitch`` apart.

    Spare lanes repeat the last frame, so that they hold nothing that slows the others.
    """
    last = len(frames) - 1
    length = array.shape[1] if pitch == length else length
    for run in range(array.shape[1] // length):
        for start in range(0, length, WIDTH if length >= WIDTH else 1):
            # The last tile overlaps the one before it.
            at = min(start, length - WIDTH) if length >= WIDTH else start
            column, place = max(run * length + at, 0), run * pitch + at
            if length < WIDTH:
                for lane in range(WIDTH):
                    put(target, place, lane, array[max(frames[min(first + lane, last)], 0), column])
                continue
            for lane in range(WIDTH):
                target[place + lane] = _read_row(
                    array, frames[max(min(first + lane, last), 0)], column
                )
                # The processor does not foresee reads that jump between short rows. The very next
                # frames go to another thread.
                _prefetch(array, frames[max(min(first + 2 * WIDTH + lane, last), 0)], column)
            _transpose(target, place, target, place)


@helper
def scatter(array: Any, frames: Any, first: int, source: Grid, pitch: int, length: int) -> None:
    """The reverse of :func:`gather`. The array may be of a lower precision."""
    tile = empty(source[0], WIDTH, 1)
    for run in range(array.shape[1] // length):
        for start in range(0, length, WIDTH if length >= WIDTH else 1):
            at = min(start, length - WIDTH) if length >= WIDTH else start
            if length >= WIDTH:
                _transpose(source, run * pitch + at, tile, 0)
            for lane in range(min(WIDTH, len(frames) - first)):
                frame = frames[first + lane]
                if length >= WIDTH:
                    _write_row(array, frame, run * length + at, tile[lane])
                else:
                    array[frame, run * length + at] = take(source, run * pitch + at, lane)
