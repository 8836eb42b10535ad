"""What defines a model, before any set-up."""

from dataclasses import dataclass, field

from scipy import sparse

from fastpix._types import Floats
from fastpix.assembly.buffers import Buffers
from fastpix.geometry.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Problem:
    """F(σ) = A Yᵀ B(σ)⁻¹ R Cᵀ with B(σ) = B₀ + Σ σᵢBᵢ, on N unknowns. All of it is checked already."""

    terms: Buffers  # n + 1 terms: B₁..Bₙ, then B₀, which may be empty
    loads: sparse.csc_array  # Y (N, p₀)
    sensors: sparse.csc_array | None = None  # R (N, q₀); None means R = Y
    # A (p, p₀) and C (q, q₀); None is the identity. F is symmetric if R = Y and A equals C.
    load_mix: Floats | None = None
    sensor_mix: Floats | None = None
    mesh: Mesh | None = None
    # A solution x has the values to_points @ x − gauge @ x at the mesh's points.
    to_points: sparse.csr_array | None = None  # (points, N); None is the identity
    gauge: Floats | None = None  # (N,)
    parameters: dict[str, slice] = field(default_factory=dict)  # empty means {"sigma": all of them}
    # With σ extended by a 1 for B₀, the contrast is max(stiff·σ) / min(soft·σ). A weight of 0 in
    # `stiff` or inf in `soft` leaves that term out. None means 1 for B₁..Bₙ, with B₀ left out.
    stiff: Floats | None = None  # (n + 1,)
    soft: Floats | None = None  # (n + 1,)
