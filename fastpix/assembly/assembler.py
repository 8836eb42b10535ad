"""Element matrices added straight into pixel buffers."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from fastpix._base import limits, parallel
from fastpix._base.jit import kernel
from fastpix._base.types import Floats, Ints
from fastpix.assembly import algebra, elements
from fastpix.assembly.buffers import Buffers
from fastpix.assembly.space import Space

_CHUNK = 2**15  # entries of element matrices made at a time, so that they are still in cache when added
_SHARE = 2**20  # the fewest entries that are worth a thread
_MOST_THREADS = 8  # each needs a work array over all unknowns, and more would only wait for memory


def stiffness(space: Space, threads: int, tensor: Any = None, *, semidefinite: bool = False) -> Buffers:
    """∫ ∇u·T∇v over each pixel, for a tensor T as the user gave it. None is the identity."""
    mesh = space.mesh
    fill = elements.stiffness_kernel(space, tensor, semidefinite=semidefinite)
    return _sum(space.cells, mesh.pixels, mesh.n_pixels, space.size, fill, threads)


def mass(space: Space, cells: Ints, weights: Floats, labels: Ints, count: int, threads: int) -> Buffers:
    """`count` terms: term g is Σ weights[m]·∫ uv over the elements cells[m] with labels[m] = g.

    The elements may be those of cells or of facets. Label −1 leaves one out.
    """
    on_cells = cells.shape[1] == space.cells.shape[1]
    corners = space.mesh.dim + 1 if on_cells else space.mesh.dim
    reference = elements.reference_mass(space, corners)
    scale = weights * elements.measures(space, cells, corners)
    return multiples(reference, scale, cells[:, : len(reference)], labels, count, space.size, threads)


def multiples(
    reference: Floats, scale: Floats, cells: Ints, labels: Ints, count: int, size: int, threads: int
) -> Buffers:
    """Like `mass`, for the element matrices scale[m]·reference on unknowns below `size`."""

    def fill(which: Ints, out: Floats) -> None:
        np.multiply(scale[which, None, None], reference, out=out[: len(which)])

    return _sum(cells, labels, count, size, fill, threads)


def _sum(
    cells: Ints, labels: Ints, count: int, size: int, fill: Callable[[Ints, Floats], None], threads: int
) -> Buffers:
    """Sum by label the matrices that fill(which, out) gives for the elements cells[which]."""
    k = cells.shape[1]
    limits.require_index(len(cells) * k * k, "the number of element matrix entries", "use a coarser mesh")
    cells = algebra.frozen(np.ascontiguousarray(cells).view(np.uint32))
    first, order = algebra.bucket(labels, count)
    # Chunk c is the terms cuts[c]:cuts[c + 1], and each thread takes a run of chunks.
    inner = np.searchsorted(first, np.arange(0, len(order), _CHUNK // k**2)).tolist()
    cuts = sorted({0, *inner, count})
    chunks = len(cuts) - 1
    shares = max(1, min(threads, _MOST_THREADS, chunks, len(order) * k * k // _SHARE))
    parts = [algebra.empty(0)] * shares
    width = (0,) * k if k in (3, 4) else ()  # linear cells get a kernel compiled for their k

    def work(share: int) -> None:
        own = cuts[chunks * share // shares : chunks * (share + 1) // shares + 1]
        ends = first[own]
        total = int(ends[-1] - ends[0])
        most = int(np.diff(ends).max(initial=0))
        out = algebra.allocate(own[-1] - own[0], total * k, total * k * k + 1)
        matrices = np.empty((most, k, k))
        row_of = np.zeros(size, np.uint32)
        local, link, head, entry_of = np.empty((4, most * k), np.uint32)
        for low, high in itertools.pairwise(own):
            which = order[first[low] : first[high]]
            fill(which, matrices)
            runs = first[low : high + 1]
            done = low - own[0]
            _add(width, cells, which, runs, matrices.ravel(), done, row_of, local, link, head, entry_of, out)
        parts[share] = algebra.trim(out) if share else out

    parallel.run(work, shares, shares)
    return algebra.trim(parts[0], parts[1:], shares)


@kernel
def _add(
    width: tuple[int, ...],  # k zeros, or empty. Its length is part of its type, so loops over k can unroll
    cells: Ints,
    which: Ints,
    first: Ints,
    matrices: Floats,
    done: int,
    row_of: Ints,  # for each unknown: its latest row in `out`, counted from 1
    local: Ints,  # for each h: the row of the term to which it is added
    link: Ints,  # for each h: 1 + the next h in the chain of that row, or 0 at the end
    head: Ints,  # for each row of the term: 1 + the first h in its chain
    entry_of: Ints,  # for each column of the term: its latest entry in `out`, counted from 1
    out: Buffers,
) -> None:
    """Append one term for each run first[i]:first[i + 1] of the elements to the `done` terms of `out`.

    Row a of element m, which has k rows, has the number h = m·k + a. `row_of` and `entry_of` only go up. So
    a value that lies before the current term or row is out of date, and nothing needs clearing.
    """
    # The two steps stay in one function: as inlined helpers they are slower where each cell is a pixel.
    # Indices are unsigned, which spares numba's test for negative ones.
    zero = np.uint64(0)
    one = np.uint64(1)
    k = np.uint64(len(width) if len(width) else cells.shape[1])
    rows = np.uint64(out.start[done])
    entries = np.uint64(out.indptr[rows])
    for i in range(len(first) - 1):
        # Step 1: give each unknown of the term a row, and chain the elements' rows that add to it.
        base = rows
        for m in range(np.uint64(first[i] - first[0]), np.uint64(first[i + 1] - first[0])):
            c = np.uint32(which[m])
            for a in range(k):
                j = cells[c, a]
                h = m * k + a
                if row_of[j] <= base:
                    out.dofs[rows] = j
                    head[rows - base] = entry_of[rows - base] = 0
                    rows += one
                    row_of[j] = rows
                row = row_of[j] - base - one
                local[h] = row
                link[h] = head[row]
                head[row] = h + one

        # Step 2: sum each chain into the entries of its row, with the diagonal last.
        for row in range(rows - base):
            low = entries
            after = head[row]
            diagonal = 0.0
            while after > zero:
                h = after - one
                element = h // k * k
                a = h - element
                diagonal += matrices[h * k + a]
                for step in range(k - one):
                    b = step + np.uint64(step >= a)
                    value = matrices[h * k + b]
                    if value != 0.0:  # an edge opposite a right angle has the entry 0
                        col = local[element + b]
                        if entry_of[col] <= low:
                            out.cols[entries] = col
                            out.values[entries] = value
                            entries += one
                            entry_of[col] = entries
                        else:
                            out.values[entry_of[col] - one] += value
                after = link[h]
            out.cols[entries] = row
            out.values[entries] = diagonal
            entries += np.uint64(diagonal != 0.0)
            out.indptr[base + row + one] = entries
        out.start[done + i + 1] = rows
