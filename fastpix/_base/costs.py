"""The rough times, in seconds on one thread, by which solvers, routes, threads and scans are chosen.

Only their ratios matter, and a wrong one costs speed, never digits. `benchmarks/bench_regret.py` checks the
choices that follow from them, and `benchmarks/refit.py` fits them. It last ran on an AMD EPYC with AVX2.
Those benchmarks do not reach the constants under "Outside the benchmark", which are set by hand.
"""

# Our kernels
FLOP = 1.3e-10  # s an operation on a vector: divide by its width for one on a double
ENTRY = 5e-10  # s to pass over one entry of a term, a link or a result
FRONT_ROW = 3.5e-8  # s a row of a front, beside its arithmetic
COMPLEX = 3.0  # the time of a complex σ over that of a real one
LANE_BYTES_A_ROW = 1e6  # bytes: lanes need one more row to be faster for each this many in their work space
LANE_CACHE = 9e6  # bytes: past this the lanes leave the cache, and one σ at a time is faster
INTERPRETED = 1.9e-3  # s a factorisation: past this, threads gain more on one σ than Python's overhead costs
INTERPRETED_UPDATE = 4e-4  # s a factorisation: below this, an entry point beats factors kept in Python

# Libraries
LAPACK_FLOP = 4e-11  # s an operation on a small dense matrix
NUMPY_ENTRY = 2e-9  # s to make one entry of an array
LIBRARY_CALL = 1e-4  # s a call of PARDISO or SuperLU, however small
PARDISO_FLOP = 3.5e-11  # s an operation
PARDISO_ENTRY = 3e-9  # s to pass over one entry of the factor

# Threads
SCALING = 0.7  # the speed of PARDISO and of a scan grows about as this power of the threads
THREADED = 4e-4  # s of work that repay other threads, and the least for one task

# Scans: the set-up of all routes but the batch
SCAN_START = 4e-4  # s to make a dense form, however small
SCAN_AXIS = 9e-5  # s more for each axis, and again for its link of a chain
SCAN_ENTRY = 1.3e-9  # s to write one entry of F
RESTRICTION = 5.5e-3  # s to restrict and condense a sparse model, however small
RESTRICTION_ENTRY = 8e-8  # s more for each of its entries

# Scans: the chain
CHAIN_START = 2e-4  # s to make its tables and work spaces
CHAIN_STEP = 2e-8  # s a pivot, a link, or a turn of one axis in the lanes
THIN_PIVOTS = 24  # of a link in lanes: up to here it is faster without the tree's kernels
THIN_SHARE = 0.7  # of their time, which it then takes
CHAIN_LAST_BYTES = 4e5  # of the last front: past this, lanes leave the second cache

# Scans: the line and the plane, for a term of rank r
EXPANSION = 3e-4  # s to expand around a centre, however small the form
EIGENPROBLEM = 1e-7  # s / r², at a small rank
PLANE_REFLECTION = 3e-10  # s / r³ to make a vector of lines tridiagonal

# Outside the benchmark
SUPERLU_ENTRY = 5e-7  # s an entry of the matrix: it sets the rows of a task
PARDISO_START = 0.02  # s a factorisation: below this, loading MKL and a second analysis are not repaid
PARDISO_INTERIOR = 50_000  # unknowns: if PARDISO is the solver, it condenses interiors of this size or more
PARDISO_DENSE_CONSTANT = 1e5  # entries: a dense B₀ of this size is cheaper than more calls of PARDISO
HANDOVER = 6e-5  # s to wake other threads and to wait for them
TASK = 0.02  # s: short enough for Ctrl-C and for an even load, long enough to hide the interpreter
LONGEST_TASK = 0.2  # s: what Ctrl-C may have to wait for
