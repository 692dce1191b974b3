"""Whether the time of a pass and the memory stay linear in cells plus moments as each shape grows."""

from typing import NamedTuple

from validation.bench import problems
from validation.bench.timing import Line, duration, in_new_process, memory, once

_MOST_GROWTH = 2.5  # of the time per cell and moment: the usual size fits in the cache, and a larger one does not

# The problem, the arguments of its data at the usual size, and larger sizes with the most GB that they may take.
_SHAPES = {
    "sites": (
        problems.sites_data,
        (24_000, 30),
        {
            "240,000 vehicles at 300 sites": ((240_000, 300), None),
            "1,000,000 vehicles at 2,000 sites": ((1_000_000, 2000), 4),
        },
    ),
    "pinned": (
        problems.square_data,
        (2000, 2000),
        {"6,325 × 6,325 pinned": ((6325, 6325), None), "10,000 × 10,000 pinned": ((10_000, 10_000), None)},
    ),
    "unbalanced": (problems.unbalanced_data, (1000,), {"3,162 × 3,162 with a penalty": ((3162,), None)}),
    "martingale": (problems.martingale_data, (500,), {"Martingale transport, 1,581 × 1,581": ((1581,), None)}),
    "reweighting": (problems.reweighting_data, (500_000,), {"Reweighting 5,000,000 choices": ((5_000_000,), None)}),
}


class Measured(NamedTuple):
    seconds: float
    pass_seconds: float  # all that follows lowering, the steps included, over the number of passes
    size: int  # cells plus moments
    peak: float


def _measure(shape, *sizes):
    """The sizes in turn, after a warm-up at the first. They rise, so that each sets a new peak of memory."""
    declare, make_data = getattr(problems, shape), _SHAPES[shape][0]
    declare(*make_data(*sizes[0])).solve(progress=False)
    found = []
    for size in sizes:
        data = make_data(*size)
        seconds, stats = once(lambda data=data: declare(*data).solve(progress=False).stats)
        pass_seconds = (stats.seconds - stats.lowering_seconds) / stats.details["passes"]
        found.append(Measured(seconds, pass_seconds, stats.cells + stats.constraint_rows, memory()))
    return found


def scaling():
    for shape, (_, usual_size, larger) in _SHAPES.items():
        usual, *others = in_new_process(_measure, shape, usual_size, *(size for size, _ in larger.values()))
        for (work, (_, most)), large in zip(larger.items(), others, strict=True):
            size, slowdown = large.size / usual.size, large.pass_seconds / usual.pass_seconds
            yield Line(
                work,
                f"{duration(large.seconds)}, {duration(large.pass_seconds)} a pass, {large.peak:.2f} GB",
                result=f"{size:.0f}× the size: {slowdown:.1f}× a pass, {large.peak / usual.peak:.1f}× the memory",
                target="linear" + ("" if most is None else f", in {most} GB"),
                is_met=slowdown <= _MOST_GROWTH * size and large.peak <= min(size * usual.peak, most or float("inf")),
            )


CASES = [scaling]
