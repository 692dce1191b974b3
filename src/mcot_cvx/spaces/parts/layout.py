"""Which joint features form the blocks of the Hessian. See `Features.members`.

Rows of different parts are independent, and so are those of different `by=` groups. So a block may be a whole part,
or one group from each part that has groups. Any such choice is right; the one taken has the fewest entries.
Blocks have one width, so features that are zero everywhere fill the gaps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array

# A dense covariance of few features costs next to nothing, and a part may then offer a cheap one that is nearly right.
_FEW_FEATURES = 256
_FEW_PARTS = 5  # each pays for the whole matrix, so this many can afford twice as many features
_NO_MEMBERS = np.zeros((0, 0), dtype=int)


class Slot(NamedTuple):
    """Where the features of one part stand among the blocks."""

    members: Array  # its own groups × its own features, as in `Features.members`
    groups: Array  # for each of those, the joint group
    column: int  # the first that it takes in each block
    first_shared: int  # of its other features, among all that are in no block


class Layout(NamedTuple):
    members: Array  # joint groups × joint features
    size: int  # the number of joint features, with those that fill gaps
    slots: list[Slot]

    @property
    def entries(self) -> int:
        count, width = self.members.shape
        return _entries(count, width, self.size - self.members.size)


def _entries(count: int, width: int, shared: int) -> int:
    """Of a covariance with so many blocks, and so many features in none."""
    return count * width * (width + shared) + shared**2


def layout_of(programs: Sequence[Program], rows: Sequence[Array]) -> Layout:
    """`rows` has, for each part, the joint row of each of its constraint rows."""
    sizes = [program.matrix.shape[1] for program in programs]
    plain = _laid_out(sizes, [(_NO_MEMBERS, np.zeros(0, dtype=int), 0)] * len(sizes))
    if sum(sizes) <= _FEW_FEATURES * (2 if len(sizes) <= _FEW_PARTS else 1):
        return plain
    return min(plain, _by_part(sizes), _by_group(programs, rows), key=lambda layout: layout.entries)


def _by_part(sizes: Sequence[int]) -> Layout:
    """A block for each part, but for the largest few, which would make every block as wide."""

    def entries(width: int) -> int:
        return _entries(sum(0 < size <= width for size in sizes), width, sum(size for size in sizes if size > width))

    width = min(sorted(set(sizes)), key=entries)
    taken = []
    count = 0
    for size in sizes:
        is_block = 0 < size <= width
        taken.append((np.arange(size)[None] if is_block else _NO_MEMBERS, count + np.arange(int(is_block)), 0))
        count += is_block
    return _laid_out(sizes, taken)


def _by_group(programs: Sequence[Program], rows: Sequence[Array]) -> Layout:
    """Groups of different parts share a block where a constraint row reads both, as one on a feeder does."""
    count = max(len(program.recipe.features.members) for program in programs)
    block_of_row = np.full(1 + max(own.max(initial=0) for own in rows), -1)
    taken = []
    column = 0
    for program, joint_rows in zip(programs, rows, strict=True):
        members = program.recipe.features.members
        if len(members) < 2:
            members = _NO_MEMBERS
        group_of_feature = np.full(program.matrix.shape[1], -1)
        group_of_feature[members] = np.arange(len(members))[:, None]
        # A row that reads one group alone tells which block that group should be in.
        entries = program.matrix.tocoo()
        group_of_row = np.full(len(joint_rows), -1)
        group_of_row[entries.row] = group_of_feature[entries.col]
        group_of_row[entries.row[group_of_row[entries.row] != group_of_feature[entries.col]]] = -1
        local = joint_rows[group_of_row >= 0]
        groups = group_of_row[group_of_row >= 0]
        blocks = _matched(groups, block_of_row[local], len(members), count)
        block_of_row[local] = blocks[groups]
        taken.append((members, blocks, column))
        column += members.shape[1]
    return _laid_out([program.matrix.shape[1] for program in programs], taken)


def _matched(groups: Array, wanted: Array, size: int, count: int) -> Array:
    """A distinct block for each of `size` groups: the one `wanted` for it where that is free, or any of `count`."""
    blocks = np.full(size, -1)
    blocks[groups[wanted >= 0]] = wanted[wanted >= 0]
    is_first = np.zeros(size, dtype=bool)
    is_first[np.unique(blocks, return_index=True)[1]] = True
    is_open = ~is_first | (blocks < 0)
    blocks[is_open] = np.setdiff1d(np.arange(count), blocks[~is_open])[: is_open.sum()]
    return blocks


def _laid_out(sizes: Sequence[int], taken: Sequence[tuple[Array, Array, int]]) -> Layout:
    """From the first three fields of each part's `Slot`."""
    count = max(groups.max(initial=-1) + 1 for _, groups, _ in taken)
    width = max(column + own.shape[1] for own, _, column in taken)
    members = np.full((count, width), -1)
    slots = []
    first = 0
    shared = 0
    for size, (own, groups, column) in zip(sizes, taken, strict=True):
        members[groups, column : column + own.shape[1]] = first + own
        slots.append(Slot(own, groups, column, shared))
        first += size
        shared += size - own.size
    gaps = int((members < 0).sum())
    members[members < 0] = first + np.arange(gaps)
    return Layout(members, first + gaps, slots)
