"""The numeric kernels of the pixel tree: a multifrontal Cholesky factorisation and its solves.

`us` and `ss` say where the blocks U and S are, each as (base address, offset of every front in bytes).
"""

from typing import Any

from fastpix._jit import helper, kernel
from fastpix._simd.pointer import doubles_at, ptr
from fastpix._simd.target import WIDTH
from fastpix._simd.vector import get, load, only, span, store
from fastpix._types import Floats, Ints
from fastpix.solvers.dense import cholesky, clear, gather, multiply, substitute
from fastpix.solvers.layout import Plan


@helper
def _pivot_rows(fronts: Any, us: Any, k: int) -> Any:
    return doubles_at(us[0] + us[1][k], fronts[k].e * fronts[k].ld)


@helper
def schur_block(fronts: Any, ss: Any, k: int) -> Any:
    """A pointer to the S of front k."""
    return doubles_at(ss[0] + ss[1][k], fronts[k].b * fronts[k].lds + 2 * WIDTH) + WIDTH


@helper
def _scatter(X: Any, source: Any, rows: Any, count: int) -> None:
    x, ld = X
    for j in range(ld // WIDTH):
        for r in range(count):
            store(x, rows[r] * ld + j * WIDTH, load(source, r * ld + j * WIDTH))


@helper
def _extend(to: Any, shifts: Any, source: Any, place: Any, run: Any, limits: Any, wide: Any) -> None:
    """Add the rows first:stop of a child's S, b wide, to a block of its parent.

    Entry (r, c) goes to (place[r], place[c]), moved by shifts[0] doubles if c < stop and else by shifts[1].
    """
    t, ld = to
    s, lds = source
    first, stop, b = limits
    w = span(wide)
    c = first
    while c < b:  # each step takes the columns that fall into one vector of the parent
        at = place[c] * w + (shifts[0] if c < stop else shifts[1])
        lane = 0 if wide is not None else at % WIDTH
        count = 1 if wide is not None else min(run[c], WIDTH - lane)
        p, q = t + (at - lane), s + (c * w - lane)
        c += count
        for r in range(first, min(c, stop)):
            x = load(q, r * lds)
            if wide is None:
                x = only(x, lane, lane + count)
            store(p, place[r] * ld, load(p, place[r] * ld) + x)


@kernel
def factor(plan: Plan, todo: Ints, us: Any, ss: Any, sigma: Floats, wide: Any) -> int:
    """Eliminate the fronts in `todo`. Returns the unknown whose pivot is not positive, or −1."""
    fronts, w = plan.fronts, span(wide)
    at, term, value, weight = ptr(plan.entry_at), ptr(plan.entry_term), ptr(plan.entry_value), ptr(sigma)
    for k in todo:
        f = fronts[k]
        u, s = _pivot_rows(fronts, us, k), schur_block(fronts, ss, k)
        vectors = (f.b * w + WIDTH - 1) // WIDTH
        clear(u, f.e * f.ld // WIDTH)
        for i in range(f.entry, f.entry_stop):
            store(u, at[i], get(u, at[i], wide) + value[i] * get(weight, term[i] * w, wide))
        # The children's rows enter U before it is factored, and S after it is written: S needs no zeroing.
        for stage in range(2):
            for i in range(f.child, f.child_stop):
                c = plan.children[i]
                g = fronts[c]
                place, run = ptr(plan.place) + (g.first + g.e), ptr(plan.run) + (g.first + g.e)
                split = 0
                while split < g.b and place[split] < f.e:
                    split += run[split]
                source = (schur_block(fronts, ss, c), g.lds)
                if stage == 0:
                    _extend((u, f.ld), (0, f.right - f.e * w), source, place, run, (0, split, g.b), wide)
                else:
                    _extend(
                        (s + -f.e * f.lds, f.lds), (-f.e * w, 0), source, place, run, (split, g.b, g.b), wide
                    )
            if stage == 0:
                pivot = cholesky((u, f.ld), f.e, f.right // WIDTH + vectors, wide)
                if pivot >= 0:
                    return plan.unknowns[f.first + pivot]
                right = u + f.right
                multiply((s, f.lds), (right, w, f.ld), (right, f.ld), (f.b, vectors, f.e), True, True, wide)
    return -1


@kernel
def read_sink(fronts: Any, ss: Any, k: int, out: Floats, wide: Any) -> None:
    """out = −S of the sink k, in both triangles. For a border of loads Y that is YᵀB⁻¹Y."""
    s, o, w = schur_block(fronts, ss, k), ptr(out), span(wide)
    ld, lds = out.shape[1], fronts[k].lds
    for i in range(fronts[k].b):
        for j in range(i, fronts[k].b):
            x = 0.0 - get(s, i * lds + j * w, wide)
            store(o, i * ld + j * w, x)
            store(o, j * ld + i * w, x)


@kernel
def forward_solve(plan: Plan, us: Any, X: Floats, work: Floats, wide: Any) -> None:
    """X = U⁻ᵀX. `work` has a row of X for each unknown of the largest front."""
    x, t, w, ld = ptr(X), ptr(work), span(wide), X.shape[1]
    vectors = ld // WIDTH
    for k in range(len(plan.fronts)):
        f = plan.fronts[k]
        u, rows, b = _pivot_rows(plan.fronts, us, k), ptr(plan.unknowns) + f.first, f.b - f.kept
        gather(t, (x, ld), rows, f.e + b)
        for block in range((f.e + 3) // 4):
            i = 4 * block
            here, count = (t + i * ld, ld), min(4, f.e - i)
            if i:
                multiply(here, (u + i * w, w, f.ld), (t, ld), (count, vectors, i), False, False, wide)
            substitute(here, (u + i * (f.ld + w), w, f.ld), count, vectors, wide)
        multiply((t + f.e * ld, ld), (u + f.right, w, f.ld), (t, ld), (b, vectors, f.e), False, False, wide)
        _scatter((x, ld), t, rows, f.e + b)


@kernel
def backward_solve(plan: Plan, todo: Ints, us: Any, X: Floats, work: Floats, border: bool, wide: Any) -> None:
    """X = U⁻¹X in the rows of the fronts `todo`, whose ancestors are done. With `border`, X starts as U⁻ᵀY.

    The factorisation has computed U⁻ᵀY already: it stands in the kept columns of U.
    """
    x, t, w, ld = ptr(X), ptr(work), span(wide), X.shape[1]
    vectors = ld // WIDTH
    for step in range(len(todo)):
        k = todo[len(todo) - 1 - step]
        f = plan.fronts[k]
        u, rows, b = _pivot_rows(plan.fronts, us, k), ptr(plan.unknowns) + f.first, f.b - f.kept
        if not border:
            gather(t, (x, ld), rows, f.e + b)
        else:
            gather(t + f.e * ld, (x, ld), rows + f.e, b)
            clear(t, f.e * vectors)
            for c in range(b, f.b):
                column = (rows[f.e + c] - len(X)) * w
                for r in range(f.e):
                    store(t, r * ld + column, get(u, r * f.ld + f.right + c * w, wide))
        multiply((t, ld), (u + f.right, f.ld, w), (t + f.e * ld, ld), (f.e, vectors, b), False, False, wide)
        stop = f.e
        while stop:
            i = (stop - 1) // 4 * 4
            if stop < f.e:
                later, shape = (u + (i * f.ld + stop * w), f.ld, w), (4, vectors, f.e - stop)
                multiply((t + i * ld, ld), later, (t + stop * ld, ld), shape, False, False, wide)
            corner = (u + (stop - 1) * (f.ld + w), -f.ld, -w)
            substitute((t + (stop - 1) * ld, -ld), corner, stop - i, vectors, wide)
            stop = i
        _scatter((x, ld), t, rows, f.e)
