"""Dense kernels on row-major blocks whose rows are whole vectors long."""

import numpy as np

from fastpix._base import limits
from fastpix._base.jit import brief, helper, kernel
from fastpix._base.packing import space
from fastpix._base.simd.aliases import SCALAR, Kind, Ptr, Rows, Shape, Strided
from fastpix._base.simd.functions import inverse_root, is_positive
from fastpix._base.simd.pointer import address, prefetch, ptr, scratch
from fastpix._base.simd.target import TILE_ROWS, TILE_VECTORS, WIDTH, doubles, kind_of, padded
from fastpix._base.simd.tile import tile
from fastpix._base.simd.vector import get, load, span, store, zero
from fastpix._base.types import Floats, Numbers

# The flags of `multiply` and `product`
OVERWRITE, SUBTRACT = True, False  # C = −AB, or C −= AB
UPPER, WHOLE = True, False  # whether the tiles left of the diagonal are skipped
TRANSPOSED, AS_IS = True, False

_DEPTH = 96  # rows of B in one pass: a strip of them stays in the first cache
_HEIGHT = 384  # rows of A in one pass: they stay in the second
_PANEL = 32  # pivots between two products over all earlier rows
_CACHED = 2**16  # doubles of C: past this, a tile would wait for its rows


@helper
def _fetch(C: Rows) -> None:
    """Ask for a tile ahead of its turn."""
    for i in range(TILE_ROWS):
        for line in range(TILE_VECTORS * WIDTH // 8 + 1):
            prefetch(C[0], i * C[1] + 8 * line)


@helper
def multiply(C: Rows, A: Strided, B: Rows, shape: Shape, fresh: bool, upper: bool, kind: Kind) -> None:
    """C −= AB, or C = −AB if `fresh`; shape is (rows, vectors, inner length).

    With `upper`, tiles left of the diagonal are skipped. The loops run over passes of the inner length, then
    over bands of rows, strips of columns and tiles.
    """
    c, ldc = C
    a, ai, ak = A
    b, ldb = B
    m, vectors, depth = shape
    k = 0
    while True:
        top = 0
        while top < m:
            j = 0
            while j < vectors:
                stop = min(j + TILE_VECTORS, vectors)
                i = top
                while i < min(top + _HEIGHT, m):
                    first = max(j, i * span(kind) // WIDTH) if upper else j
                    if first >= stop:
                        break
                    if m * ldc > _CACHED:
                        _fetch((c + ((i + TILE_ROWS) * ldc + first * WIDTH), ldc))
                    tile(
                        (c + (i * ldc + first * WIDTH), ldc),
                        (a + (i * ai + k * ak), ai, ak),
                        (b + (k * ldb + first * WIDTH), ldb),
                        (m - i, stop - first, min(_DEPTH, depth - k)),
                        fresh and k == 0,
                        kind,
                    )
                    i += TILE_ROWS
                j = stop
            top += _HEIGHT
        k += _DEPTH
        if k >= depth:
            return


@helper
def substitute(X: Rows, T: Strided, rows: int, vectors: int, kind: Kind) -> None:
    """X = T⁻¹X for a lower triangle T of up to four rows, whose diagonal is stored inverted."""
    x, ld = X
    t, ti, tk = T
    i1, i2, i3 = min(1, rows - 1), min(2, rows - 1), rows - 1
    d0, d1 = get(t, 0, kind), get(t, i1 * (ti + tk), kind)
    d2, d3 = get(t, i2 * (ti + tk), kind), get(t, i3 * (ti + tk), kind)
    t10, t20, t30 = get(t, i1 * ti, kind), get(t, i2 * ti, kind), get(t, i3 * ti, kind)
    t21, t31 = get(t, i2 * ti + i1 * tk, kind), get(t, i3 * ti + i1 * tk, kind)
    t32 = get(t, i3 * ti + i2 * tk, kind)
    for j in range(vectors):
        p = x + j * WIDTH
        x0 = load(p, 0) * d0
        x1 = (load(p, i1 * ld) - t10 * x0) * d1
        x2 = (load(p, i2 * ld) - t20 * x0 - t21 * x1) * d2
        x3 = (load(p, i3 * ld) - t30 * x0 - t31 * x1 - t32 * x2) * d3
        store(p, i3 * ld, x3)  # last row first: with fewer than four, the true value is written last
        store(p, i2 * ld, x2)
        store(p, i1 * ld, x1)
        store(p, 0, x0)


@helper
def cholesky(U: Rows, e: int, vectors: int, kind: Kind) -> int:
    """Turn the first e rows of a symmetric matrix into those of its upper Cholesky factor.

    Nothing is conjugated, and the diagonal is stored inverted.
    Returns the first pivot that is not positive, or −1.
    """
    u, ld = U
    w = span(kind)
    t = scratch()
    for block in range((e + 3) // 4):
        i = 4 * block
        j = i * w // WIDTH
        here = u + (i * ld + j * WIDTH)
        above = i // _PANEL * _PANEL  # the first row of this panel
        rows = min(4, e - i)
        if i > above:  # subtract this panel's earlier rows from these four
            p = u + above * ld
            shape = (rows, vectors - j, i - above)
            multiply((here, ld), (p + i * w, w, ld), (p + j * WIDTH, ld), shape, SUBTRACT, WHOLE, kind)
        elif i:  # subtract all earlier panels from this one
            shape = (min(_PANEL, e - i), vectors - j, i)
            multiply((here, ld), (u + i * w, w, ld), (u + j * WIDTH, ld), shape, SUBTRACT, UPPER, kind)

        # The 4 × 4 diagonal block, in registers. Rows past `rows` repeat the last one and are not used.
        i1, i2, i3 = min(1, rows - 1) * w, min(2, rows - 1) * w, (rows - 1) * w
        p0 = u + i * (ld + w)
        p1, p2, p3 = p0 + min(1, rows - 1) * ld, p0 + min(2, rows - 1) * ld, p0 + (rows - 1) * ld
        d0 = inverse_root(get(p0, 0, kind))
        t10, t20, t30 = get(p0, i1, kind) * d0, get(p0, i2, kind) * d0, get(p0, i3, kind) * d0
        d1 = inverse_root(get(p1, i1, kind) - t10 * t10)
        t21, t31 = (get(p1, i2, kind) - t10 * t20) * d1, (get(p1, i3, kind) - t10 * t30) * d1
        d2 = inverse_root(get(p2, i2, kind) - t20 * t20 - t21 * t21)
        t32 = (get(p2, i3, kind) - t20 * t30 - t21 * t31) * d2
        d3 = inverse_root(get(p3, i3, kind) - t30 * t30 - t31 * t31 - t32 * t32)
        store(t, 0, d0)
        store(t, 4 * w, t10)
        store(t, 5 * w, d1)
        store(t, 8 * w, t20)
        store(t, 9 * w, t21)
        store(t, 10 * w, d2)
        store(t, 12 * w, t30)
        store(t, 13 * w, t31)
        store(t, 14 * w, t32)
        store(t, 15 * w, d3)
        substitute((here, ld), (t, 4 * w, w), rows, vectors - j, kind)
        for r in range(rows):
            d = get(t, 5 * r * w, kind)
            if not is_positive(d):
                return i + r
            store(p0, r * (ld + w), d)
    return -1


@helper
def clear(p: Ptr, vectors: int) -> None:
    """Write zeros."""
    for j in range(vectors):
        store(p, j * WIDTH, zero())


@helper
def copy_row(to: Ptr, source: Ptr, length: int) -> None:
    """Copy one row of a block, which has at least one vector."""
    store(to, 0, load(source, 0))
    for j in range(1, length // WIDTH):
        store(to, j * WIDTH, load(source, j * WIDTH))


@helper
def gather(to: Ptr, X: Rows, rows: Ptr, count: int) -> None:
    """Copy the rows of X that `rows` lists, one after the other."""
    x, ld = X
    for r in range(count):
        copy_row(to + r * ld, x + rows[r] * ld, ld)


@brief
def address_of(array: Floats) -> int:
    """Where an array starts: `array.ctypes.data` at a fifth of the cost."""
    return address(ptr(array))


@kernel
def product(out: Floats, A: Floats, B: Floats, transposed: bool, kind: Kind) -> None:
    """out = −AB or −AᵀB, for blocks."""
    w = span(kind)
    ld = A.shape[1]
    strided = (ptr(A), w, ld) if transposed else (ptr(A), ld, w)
    shape = (out.shape[0], out.shape[1] // WIDTH, len(B))
    multiply((ptr(out), out.shape[1]), strided, (ptr(B), B.shape[1]), shape, OVERWRITE, WHOLE, kind)


def minus_product(A: Floats, B: Floats, kind: Kind = SCALAR) -> Floats:
    """−AB for a block B; columns of A past the rows of B are ignored."""
    out = block(len(A), B.shape[1])
    product(out, A, B, AS_IS, kind)
    return out


def minus_gram(A: Floats, B: Floats, kind: Kind = SCALAR) -> Floats:
    """−AᵀB for two blocks."""
    out = block(A.shape[1] // doubles(kind), B.shape[1])
    product(out, A, B, TRANSPOSED, kind)
    return out


def aligned(count: int) -> Floats:
    """`count` doubles, not initialised, that start on a cache line."""
    if count > 2**23:
        limits.require_memory(8.0 * count, "a block of solutions", "use fewer loads or sensors, or select")
    raw = np.empty(count + 8)
    skip = -address_of(raw) % 64 // 8
    return raw[skip : skip + count]


def block(rows: int, columns: int) -> Floats:
    """An aligned matrix, not initialised, with its rows padded to whole vectors."""
    return aligned(rows * padded(columns)).reshape(rows, padded(columns))


def block_space(rows: int, columns: int) -> Floats:
    """A block in a work space."""
    return space(rows, padded(columns))


def as_block(matrix: Numbers) -> Floats:
    """A copy of `matrix` as a block, padded with zeros. That of a complex one has two doubles an entry."""
    kind = kind_of(matrix)
    out = block(len(matrix), matrix.shape[1] * doubles(kind))
    entries = out if kind is SCALAR else out.view(complex)
    entries[:, : matrix.shape[1]] = matrix
    entries[:, matrix.shape[1] :] = 0
    return out
