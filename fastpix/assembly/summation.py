"""The global CSR matrix of pixel buffers: its pattern once, then its values for each σ."""

from typing import NamedTuple

import numpy as np

from fastpix._base import limits, parallel
from fastpix._base.jit import helper, inlined, kernel
from fastpix._base.simd.pointer import ptr
from fastpix._base.simd.ranks import SHORT, ranks
from fastpix._base.types import Floats, Ints
from fastpix.assembly.buffers import Buffers

_SHARE = 2**19  # the fewest entries that are worth a thread
_MOST_THREADS = 8  # each needs work arrays over all unknowns


class _PatternWork(NamedTuple):
    """The uint32 arrays of one thread's share of a pattern. Rows and slots in them count from 1."""

    head: Ints  # for each row of the share: the first row of the buffers on that unknown
    link: Ints  # for each row of the buffers: the next on the same unknown
    base: Ints  # for each row of the buffers: the first row of its term, counted from 0
    slot_of: Ints  # for each column: its latest slot
    found: Ints  # the columns of the current row
    rank: Ints  # their places once sorted


def shares(size: int, entries: int, threads: int) -> list[int]:
    """Cuts of the sum's rows, into one run for each thread that is worth starting."""
    count = max(1, min(threads, _MOST_THREADS, size, entries // _SHARE))
    return [size * share // count for share in range(count + 1)]


def pattern(terms: Buffers, size: int, threads: int = 1) -> tuple[Ints, Ints, Ints]:
    """The sorted CSR pattern (indptr, indices) of the sum of all terms, and each entry's slot in it."""
    entries = len(terms.cols)
    limits.require_index(entries, "the number of matrix entries", "use a coarser mesh or fewer pixels")
    indptr = np.zeros(size + 1, np.int32)
    slots = np.empty(entries, np.int32)
    head = np.zeros(size, np.uint32)
    link, base = np.empty((2, len(terms.dofs)), np.uint32)
    _link(terms, head, link, base)
    # Each thread takes a run of rows, and counts its slots from 0. Pages that it never touches cost nothing.
    cuts = shares(size, entries, threads)
    parts = [np.empty(entries, np.int32) for _ in cuts[1:]]

    def work(share: int) -> None:
        low, high = cuts[share : share + 2]
        slot_of, found, rank = np.zeros((3, size + SHORT), np.uint32)
        own = _PatternWork(head[low:high], link, base, slot_of, found, rank)
        _pattern(terms, own, indptr[low:], parts[share], slots)

    parallel.run(work, len(parts), len(parts))
    indices = parts.pop(0)
    for part, low, high in zip(parts, cuts[1:], cuts[2:], strict=False):
        before = int(indptr[low])
        count = int(indptr[high])
        indices[before : before + count] = part[:count]
        indptr[low + 1 : high + 1] += before
        _shift(terms, low, high, before, slots)
    indices.resize(indptr[-1], refcheck=False)
    return indptr, indices, slots


@kernel
def _link(terms: Buffers, head: Ints, link: Ints, base: Ints) -> None:
    """List the buffer's rows on each unknown, counted from 1. base[k] is the first row of k's term."""
    for i in range(len(terms.start) - 1):
        for k in range(np.uint64(terms.start[i]), np.uint64(terms.start[i + 1])):
            j = np.uint32(terms.dofs[k])
            base[k] = terms.start[i]
            link[k] = head[j]
            head[j] = k + np.uint64(1)


@inlined
def _run(dofs: Ints, k: int, end: int, low: int, high: int) -> int:
    """The end of the run in dofs[k:end] that lies in low:high or, if high < low, outside high:low."""
    width = np.uint32(high - low)  # modulo 2³², low:high is the complement of high:low
    while k < end and np.uint32(dofs[np.uint64(k)] - low) < width:
        k += 1
    return k


@kernel
def _shift(terms: Buffers, low: int, high: int, offset: int, slots: Ints) -> None:
    """Move the slots of the entries in the rows low:high of the sum."""
    k = np.int64(0)
    end = len(terms.dofs)
    while k < end:
        first = k
        k = _run(terms.dofs, k, end, low, high)
        for e in range(np.uint64(terms.indptr[first]), np.uint64(terms.indptr[k])):
            slots[e] += offset
        k = _run(terms.dofs, k, end, high, low)


@helper
def _sort(a: Ints, length: int) -> None:
    gap = np.int64(1)  # Shell's sort
    while 9 * gap < length:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, length):
            value = a[i]
            k = np.int64(i)
            while k >= gap and a[k - gap] > value:
                a[k] = a[k - gap]
                k -= gap
            a[k] = value
        gap //= 3


@kernel
def _pattern(terms: Buffers, work: _PatternWork, rows: Ints, indices: Ints, slots: Ints) -> None:
    """Write the sorted columns of each row of a share to `indices`, its end to `rows`, and the `slots`."""
    # The two cases stay in one function: as inlined helpers they are markedly slower.
    # Indices are unsigned, which spares numba's test for negative ones.
    zero = np.uint64(0)
    one = np.uint64(1)
    low = zero
    for row in range(len(work.head)):
        length = zero
        after = np.uint64(work.head[row])
        if (
            after > zero
            and work.link[after - one] == 0
            and terms.indptr[after] - terms.indptr[after - one] <= SHORT
        ):
            # Most rows lie in one term, where no column is repeated.
            first = np.uint64(terms.indptr[after - one])
            own = work.base[after - one]
            length = np.uint64(terms.indptr[after]) - first
            for a in range(length):
                work.found[a] = terms.dofs[own + np.uint32(terms.cols[first + a])]
            ranks(ptr(work.found), length, ptr(work.rank))
            for a in range(length):
                slots[first + a] = slot = low + np.uint64(work.rank[a])
                indices[slot] = work.found[a]
        else:
            # Collect the distinct columns, sort them, and then give each entry the slot of its column.
            while after > zero:
                r = after - one
                for e in range(np.uint64(terms.indptr[r]), np.uint64(terms.indptr[after])):
                    j = np.uint32(terms.dofs[work.base[r] + np.uint32(terms.cols[e])])
                    slots[e] = work.found[length] = j
                    length += np.uint64(work.slot_of[j] <= low)
                    work.slot_of[j] = low + one
                after = np.uint64(work.link[r])
            if length <= SHORT:
                ranks(ptr(work.found), length, ptr(work.rank))
            else:
                _sort(work.found, np.int64(length))
            for a in range(length):
                slot = low + np.uint64(work.rank[a] if length <= SHORT else a)
                indices[slot] = work.found[a]
                work.slot_of[work.found[a]] = slot + one
            after = np.uint64(work.head[row])
            while after > zero:
                for e in range(np.uint64(terms.indptr[after - one]), np.uint64(terms.indptr[after])):
                    slots[e] = work.slot_of[np.uint32(slots[e])] - one
                after = np.uint64(work.link[after - one])
        low += length
        rows[row + 1] = low


@kernel
def combine(terms: Buffers, rows: Ints, slots: Ints, sigma: Floats, low: int, high: int, out: Floats) -> None:
    """Write the CSR data of Σ sigma[i]·term i in the rows low:high. `rows` is the pattern's indptr."""
    for s in range(np.uint64(rows[low]), np.uint64(rows[high])):
        out[s] = 0.0
    whole = high - low == len(rows) - 1
    for i in range(len(terms.start) - 1):
        weight = sigma[i]
        k = terms.start[i]
        end = terms.start[i + 1]
        while k < end:
            first = k
            k = end if whole else _run(terms.dofs, k, end, low, high)
            for e in range(np.uint64(terms.indptr[first]), np.uint64(terms.indptr[k])):
                out[np.uint32(slots[e])] += weight * terms.values[e]
            k = _run(terms.dofs, k, end, high, low)
