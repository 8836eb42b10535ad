"""The numeric kernels of the pixel tree: a multifrontal Cholesky factorisation and its solves."""

from fastpix._base.jit import helper, inlined, kernel
from fastpix._base.simd.aliases import Kind, Ptr, Rows
from fastpix._base.simd.pointer import doubles_at, ptr
from fastpix._base.simd.target import WIDTH
from fastpix._base.simd.vector import get, load, only, span, store
from fastpix._base.types import Floats, Ints
from fastpix.solvers.dense import (
    OVERWRITE,
    SUBTRACT,
    UPPER,
    WHOLE,
    cholesky,
    clear,
    copy_row,
    gather,
    multiply,
    substitute,
)
from fastpix.solvers.tree.layout import Blocks, Fronts, FrontTable

FROM_BORDER, FROM_X = True, False  # where a backward solve finds its right-hand side

_STREAMS = 32  # rows of a child that are added at a time, so that the processor can fetch ahead along each


@helper
def pivot_rows(fronts: Fronts, u_blocks: Blocks, k: int) -> Ptr:
    """A pointer to the U of front k."""
    return doubles_at(u_blocks[0] + u_blocks[1][k], fronts[k].e * fronts[k].ld)


@helper
def schur_block(fronts: Fronts, s_blocks: Blocks, k: int) -> Ptr:
    """A pointer to the S of front k."""
    return doubles_at(s_blocks[0] + s_blocks[1][k], fronts[k].b * fronts[k].lds + 2 * WIDTH) + WIDTH


@helper
def _scatter(X: Rows, source: Ptr, rows: Ptr, count: int) -> None:
    x, ld = X
    for r in range(count):
        copy_row(x + rows[r] * ld, source + r * ld, ld)


@helper
def _extend(
    to: Rows,
    gap: tuple[int, int],
    source: Rows,
    place: Ptr,
    run: Ptr,
    limits: tuple[int, int, int],
    kind: Kind,
) -> None:
    """Add the rows first:stop of a child's S, which has b columns, to a block of its parent.

    Entry (r, c) goes to (place[r], place[c]), moved by gap[1] doubles from column gap[0] on.
    """
    t, ld = to
    s, lds = source
    first, stop, b = limits
    w = span(kind)
    c = first
    while c < b:  # each step takes the columns that fall into one vector of the parent
        at = place[c] * w + (gap[1] if place[c] >= gap[0] else 0)
        lane = 0 if w == WIDTH else at % WIDTH
        count = 1 if w == WIDTH else min(run[c], (WIDTH - lane) // w)
        p = t + (at - lane)
        q = s + (c * w - lane)
        c += count
        for r in range(first, min(c, stop)):
            x = load(q, r * lds)
            if w < WIDTH:
                x = only(x, lane, lane + count * w)
            store(p, place[r] * ld, load(p, place[r] * ld) + x)


@inlined
def _add_children(
    table: FrontTable, k: int, to: Rows, shift: int, s_blocks: Blocks, rows: tuple[int, int], kind: Kind
) -> None:
    """Add what the children have in a range of the e + b rows of front k. Its b columns move by `shift`."""
    f = table.fronts[k]
    for i in range(f.child, f.child_stop):
        c = table.children[i]
        g = table.fronts[c]
        place = ptr(table.place) + (g.first + g.e)
        run = ptr(table.run) + (g.first + g.e)
        first = 0
        while first < g.b and place[first] < rows[0]:
            first += min(run[first], rows[0] - place[first])
        stop = g.b if rows[1] == f.e + f.b else first
        while stop < g.b and place[stop] < rows[1]:
            stop += min(run[stop], rows[1] - place[stop])
        source = schur_block(table.fronts, s_blocks, c), g.lds
        while first < stop:
            _extend(to, (f.e, shift), source, place, run, (first, min(stop, first + _STREAMS), g.b), kind)
            first += _STREAMS


@inlined
def sum_rows(
    table: FrontTable, k: int, u: Ptr, s_blocks: Blocks, sigma: Floats, rows: tuple[int, int], kind: Kind
) -> None:
    """Write a range of the pivot rows of front k, as they are before it is factored."""
    f = table.fronts[k]
    w = span(kind)
    at = ptr(table.entry_at)
    term = ptr(table.entry_term)
    value = ptr(table.entry_value)
    weight = ptr(sigma)
    low, high = rows[0] * f.ld, rows[1] * f.ld
    clear(u + low, (high - low) // WIDTH)
    whole = rows[1] - rows[0] == f.e
    for i in range(f.entry, f.entry_stop):
        if whole or low <= at[i] < high:
            store(u, at[i], get(u, at[i], kind) + value[i] * get(weight, term[i] * w, kind))
    _add_children(table, k, (u, f.ld), f.right - f.e * w, s_blocks, rows, kind)


@inlined
def complement_rows(
    table: FrontTable, k: int, u: Ptr, s_blocks: Blocks, rows: tuple[int, int], kind: Kind
) -> None:
    """Write a range of the rows of S, from a whole vector on. The children come last: S needs no zeroing."""
    f = table.fronts[k]
    w = span(kind)
    top, stop = rows
    s = schur_block(table.fronts, s_blocks, k)
    right = u + (f.right + top * w)
    vectors = ((f.b - top) * w + WIDTH - 1) // WIDTH
    shape = (stop - top, vectors, f.e)
    multiply((s + top * (f.lds + w), f.lds), (right, w, f.ld), (right, f.ld), shape, OVERWRITE, UPPER, kind)
    whole_front = (s + -f.e * f.lds, f.lds)  # the children count rows and columns from the first pivot
    _add_children(table, k, whole_front, -f.e * w, s_blocks, (f.e + top, f.e + stop), kind)


@kernel
def factor(
    table: FrontTable, todo: Ints, u_blocks: Blocks, s_blocks: Blocks, sigma: Floats, kind: Kind
) -> int:
    """Eliminate the fronts in `todo`. Returns the unknown whose pivot is not positive, or −1."""
    for k in todo:
        f = table.fronts[k]
        u = pivot_rows(table.fronts, u_blocks, k)
        sum_rows(table, k, u, s_blocks, sigma, (0, f.e), kind)
        vectors = (f.right + f.b * span(kind) + WIDTH - 1) // WIDTH
        pivot = cholesky((u, f.ld), f.e, vectors, kind)
        if pivot >= 0:
            return table.unknowns[f.first + pivot]
        complement_rows(table, k, u, s_blocks, (0, f.b), kind)
    return -1


@kernel
def read_sink(fronts: Fronts, s_blocks: Blocks, k: int, out: Floats, kind: Kind) -> None:
    """out = −S of the sink k, in both triangles. For a border of loads Y that is YᵀB⁻¹Y."""
    s, lds = schur_block(fronts, s_blocks, k), fronts[k].lds
    o, ld = ptr(out), out.shape[1]
    w = span(kind)
    for i in range(fronts[k].b):
        for j in range(i, fronts[k].b):
            x = 0.0 - get(s, i * lds + j * w, kind)
            store(o, i * ld + j * w, x)
            store(o, j * ld + i * w, x)


@kernel
def forward_solve(table: FrontTable, u_blocks: Blocks, X: Floats, work: Floats, kind: Kind) -> None:
    """X = U⁻ᵀX. `work` has a row of X for each unknown of the largest front."""
    x, ld = ptr(X), X.shape[1]
    t = ptr(work)
    w = span(kind)
    vectors = ld // WIDTH
    for k in range(len(table.fronts)):
        f = table.fronts[k]
        u = pivot_rows(table.fronts, u_blocks, k)
        rows = ptr(table.unknowns) + f.first
        b = f.b - f.kept  # the loads' columns are no rows of X
        gather(t, (x, ld), rows, f.e + b)
        for block in range((f.e + 3) // 4):
            i = 4 * block
            here = (t + i * ld, ld)
            count = min(4, f.e - i)
            if i:
                multiply(here, (u + i * w, w, f.ld), (t, ld), (count, vectors, i), SUBTRACT, WHOLE, kind)
            substitute(here, (u + i * (f.ld + w), w, f.ld), count, vectors, kind)
        multiply(
            (t + f.e * ld, ld), (u + f.right, w, f.ld), (t, ld), (b, vectors, f.e), SUBTRACT, WHOLE, kind
        )
        _scatter((x, ld), t, rows, f.e + b)


@kernel
def backward_solve(
    table: FrontTable, todo: Ints, u_blocks: Blocks, X: Floats, work: Floats, border: bool, kind: Kind
) -> None:
    """X = U⁻¹X in the rows of the fronts `todo`, whose ancestors are done. With `border`, X starts as U⁻ᵀY.

    The factorisation has computed U⁻ᵀY already: it stands in the kept columns of U.
    """
    x, ld = ptr(X), X.shape[1]
    t = ptr(work)
    w = span(kind)
    vectors = ld // WIDTH
    for step in range(len(todo)):
        k = todo[len(todo) - 1 - step]
        f = table.fronts[k]
        u = pivot_rows(table.fronts, u_blocks, k)
        rows = ptr(table.unknowns) + f.first
        b = f.b - f.kept  # the loads' columns are no rows of X
        if not border:
            gather(t, (x, ld), rows, f.e + b)
        else:
            gather(t + f.e * ld, (x, ld), rows + f.e, b)
            clear(t, f.e * vectors)
            for c in range(b, f.b):
                column = (rows[f.e + c] - len(X)) * w
                for r in range(f.e):
                    store(t, r * ld + column, get(u, r * f.ld + f.right + c * w, kind))
        multiply(
            (t, ld), (u + f.right, f.ld, w), (t + f.e * ld, ld), (f.e, vectors, b), SUBTRACT, WHOLE, kind
        )
        stop = f.e
        while stop:
            i = (stop - 1) // 4 * 4
            if stop < f.e:
                later = (u + (i * f.ld + stop * w), f.ld, w)
                shape = (4, vectors, f.e - stop)
                multiply((t + i * ld, ld), later, (t + stop * ld, ld), shape, SUBTRACT, WHOLE, kind)
            # Negative strides turn the upper triangle into a lower one.
            corner = (u + (stop - 1) * (f.ld + w), -f.ld, -w)
            substitute((t + (stop - 1) * ld, -ld), corner, stop - i, vectors, kind)
            stop = i
        _scatter((x, ld), t, rows, f.e)
