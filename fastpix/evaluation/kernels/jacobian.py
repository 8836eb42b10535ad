"""The Jacobian ∂F/∂σᵢ = −ΛᵀBᵢM: its set-up for one model, and its products on several threads."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numba import types
from scipy import sparse

from fastpix._base import costs, limits, parallel
from fastpix._base.bound_kernel import BoundKernel
from fastpix._base.jit import kernel
from fastpix._base.packing import Image, space
from fastpix._base.simd.aliases import SCALAR, Kind
from fastpix._base.simd.functions import inverse
from fastpix._base.simd.pointer import ptr
from fastpix._base.simd.target import WIDTH, doubles, padded
from fastpix._base.simd.vector import get, span, store
from fastpix._base.types import Floats, Ints, lazy
from fastpix.affine.data import ModelData
from fastpix.assembly.buffers import Buffers
from fastpix.evaluation.kernels.large_terms import Cells, TermWork, fill_terms
from fastpix.evaluation.kernels.small_terms import SmallTerms, SmallWork, fill_small
from fastpix.solvers import dense

_NO_MIX = np.empty((0, 0))


class Products(NamedTuple):
    """How a Jacobian is made from the solutions. `plan.products` chooses."""

    by_columns: bool  # whether each column of J is one `jvp`; the other fields then play no part
    load: Ints  # the column of Λ in each product
    sensor: Ints  # the column of M
    shape: tuple[int, int]  # how many columns Λ and M have
    mixes_solutions: bool  # whether those are the columns after the mixes
    sums: sparse.csr_array | None  # each row of J as a sum of products; None if the products are the rows
    by_pairs: bool  # whether only these products are computed, and not all in register tiles
    small_terms: bool  # whether the kernel is `fill_small`, and not `fill_terms`


class InnerEntries(NamedTuple):
    """The entries of the matrices Cᵢ, as they stand in J."""

    at: Ints  # the index in J.flat
    term: Ints
    value: Floats


@dataclass(frozen=True)
class JacobianTables:
    """A Jacobian's part of a program."""

    by_columns: bool
    load_mix: Floats  # −Aᵀ as a block; without rows unless the solutions are mixed
    sensor_mix: Floats  # −Cᵀ
    one_side: bool  # whether loads and sensors have the same mixed solutions
    cells: Cells
    term_work: TermWork
    small: SmallTerms  # without columns if `cells` is to be used
    small_work: SmallWork
    inner: InnerEntries

    @staticmethod
    def none(terms: Buffers) -> "JacobianTables":
        """The part of a program that computes no Jacobian."""
        small = SmallTerms.none(terms)
        return JacobianTables(
            by_columns=False,
            load_mix=_NO_MIX,
            sensor_mix=_NO_MIX,
            one_side=False,
            cells=Cells.none(terms),
            term_work=TermWork.none(),
            small=small,
            small_work=small.work_space(),
            inner=InnerEntries(space(0, dtype=np.int64), space(0, dtype=np.int64), space(0)),
        )


class Jacobian:
    """The set-up of one model's Jacobian, for real or for complex σ."""

    def __init__(self, data: ModelData, kind: Kind, products: Products) -> None:
        self.kind = kind
        self.products = products
        terms = data.system.matrix.terms
        self.tables = replace(
            JacobianTables.none(terms), by_columns=products.by_columns, inner=_inner_entries(data)
        )
        if not products.by_columns:
            self.tables = self._with_products(self.tables, data)

        w = doubles(kind)
        p, q = products.shape
        cells = len(products.load) if products.by_pairs else p * padded(q)
        sums = 0 if products.sums is None else products.sums.nnz
        is_triangle = self.tables.cells.upper and p == q
        pairs = p * (p + 1) // 2 if is_triangle else p * q
        distinct = min(len(products.load), pairs)
        # `flops` is what `Model.cost` reports, and leaves out the padding. The estimated time includes it.
        self.flops = 2.0 * (q * len(terms.values) + distinct * len(terms.dofs) + sums * data.n)
        padded_flops = 2.0 * w * w * (q * len(terms.values) + cells * len(terms.dofs))
        self.seconds = costs.FLOP / WIDTH * padded_flops
        self.seconds += costs.ENTRY * w * (len(products.load) + sums) * data.n

    def _with_products(self, tables: JacobianTables, data: ModelData) -> JacobianTables:
        terms = data.system.matrix.terms
        readout = data.readout
        load = self.products.load
        sensor = self.products.sensor
        shape = self.products.shape
        w = doubles(self.kind)

        cells = Cells.of(terms, data.n, load, sensor, shape, w, by_pairs=self.products.by_pairs)
        if self.products.sums is not None:
            cells = cells.summed_by(self.products.sums)
        small = tables.small
        if self.products.small_terms:
            small = SmallTerms.of(terms, load, sensor, padded(max(shape)))
        return replace(
            tables,
            load_mix=self._mix_block(readout.A),
            sensor_mix=self._mix_block(readout.C),
            one_side=data.system.symmetric and np.array_equal(readout.A, readout.C),
            cells=cells,
            term_work=cells.work_space(shape, w),
            small=small,
            small_work=small.work_space(),
        )

    def _mix_block(self, mix: Floats) -> Floats:
        if not self.products.mixes_solutions:
            return _NO_MIX
        return dense.as_block(-mix.T.astype(float if self.kind is SCALAR else complex))

    def fill(self, out: Floats, L: Floats, M: Floats, sigma: Floats, threads: int) -> None:
        """Write J to `out` (F.size, n), from the solutions for the loads and for the sensors.

        All arrays must be C-ordered float64, which the kernel does not check.
        """
        tables = self.tables
        if self.products.mixes_solutions:
            L = dense.minus_product(L, tables.load_mix, self.kind)
            M = L if tables.one_side else dense.minus_product(M, tables.sensor_mix, self.kind)
        n = len(tables.cells.full)
        shared = threads if self.seconds > costs.THREADED else 1
        pieces = max(shared, int(self.seconds / costs.TASK))
        step = padded(-(-n // pieces))
        fill = self._fill_products

        def fill_piece(first: int) -> None:
            which = (first, min(n, first + step))
            fill(which, L, M, out)

        parallel.each(fill_piece, range(0, n, step), threads)
        if len(tables.inner.at):
            fill_inner(tables.inner, sigma, doubles(self.kind), out, self.kind)

    @lazy
    def _fill_products(self) -> BoundKernel:
        image = Image(self.tables)
        limits.require_memory(image.work_bytes, "the Jacobian's work space", "use vjp, jvp or select instead")
        block = types.float64[:, ::1]
        arguments = (types.UniTuple(types.int64, 2), block, block, block)
        return BoundKernel(fill_products, image, arguments, self.kind)


def _inner_entries(data: ModelData) -> InnerEntries:
    values = data.inner_values()
    of_parameters = values.row < data.n
    term = values.row[of_parameters].astype(np.int64)
    return InnerEntries(values.col[of_parameters] * np.int64(data.n) + term, term, values.data[of_parameters])


@kernel
def fill_products(
    tables: JacobianTables, which: tuple[int, int], L: Floats, M: Floats, out: Floats, kind: Kind
) -> None:
    """Write −LᵀBᵢM to the columns i of `out` in a range."""
    if tables.small.columns:
        fill_small(tables.small, which, L, M, tables.small_work, out)
    else:
        fill_terms(tables.cells, which, L, M, tables.term_work, out, kind)


@kernel
def fill_inner(inner: InnerEntries, sigma: Floats, stride: int, out: Floats, kind: Kind) -> None:
    """Add −Cᵢ/σᵢ², where σᵢ is at sigma[i·stride]."""
    J = ptr(out)
    for e in range(len(inner.at)):
        at = inner.at[e] * span(kind)
        rho = inverse(get(ptr(sigma), inner.term[e] * stride, kind))
        store(J, at, get(J, at, kind) - inner.value[e] * rho * rho)
