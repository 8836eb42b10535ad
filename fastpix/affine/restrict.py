"""Restriction: the model in a few parameters, with the others fixed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastpix._base.types import Ints, Numbers
from fastpix.affine.complex_constant import real_inner
from fastpix.affine.data import ModelData
from fastpix.assembly import algebra
from fastpix.assembly.buffers import Buffers
from fastpix.solvers.system import AffineMatrix


def restricted(data: ModelData, sigma: Numbers, groups: Sequence[Ints]) -> ModelData:
    """The model in one parameter a group. The other terms join B₀ at their extended σ; nothing is condensed.

    If σ is complex, the imaginary parts of those terms make the imaginary term.
    """
    n = len(groups)
    imaginary = np.iscomplexobj(sigma)
    count = n + 1 + imaginary
    # Old term i becomes a part of new term group[i], with the factor scale[i].
    group = np.full(data.count, count - 1, np.int32)
    scale = sigma.copy()
    for g, members in enumerate(groups):
        group[members] = g
        scale[members] = 1.0

    matrix = data.system.matrix
    inner = data.inner._replace(term=group[data.inner.term], value=data.inner.value / scale[data.inner.term])
    if imaginary:
        terms = _complex_sums(matrix.terms, group, scale, n)
        inner = real_inner(inner, n)
    else:
        terms = algebra.regroup(matrix.terms, group, scale, count)
    return replace(
        data,
        system=replace(data.system, matrix=AffineMatrix(terms, matrix.size, matrix.known_order)),
        inner=inner.summed(count, data.system.shape),
        fields=data.fields.regrouped(group, scale),
        parameters=_kinds(data.parameters, group[: data.n], n),
        imaginary=imaginary,
        form=None if data.form is None else data.form.regrouped(group, scale),
        **_screening(data, group, scale, n),
    )


def _complex_sums(terms: Buffers, group: Ints, scale: Numbers, n: int) -> Buffers:
    """The n + 2 new terms. Each old term counts twice: its imaginary part goes to the new term n."""
    real_group = np.where(scale.real != 0, group, -1)
    imaginary_group = np.where(scale.imag != 0, n, -1)
    twice = algebra.concatenate([terms, terms])
    return algebra.regroup(
        twice, np.append(real_group, imaginary_group), np.append(scale.real, scale.imag), n + 2
    )


def _screening(data: ModelData, group: Ints, scale: Numbers, n: int) -> dict[str, Any]:
    """The fields of `ModelData` by which σ is screened. They have no entry for an imaginary term."""
    real_terms = np.append(np.arange(data.n), data.count - 1)
    group = np.minimum(group[real_terms], n)
    scale = scale[real_terms]
    sizes = np.abs(scale)
    stiff = np.zeros(n + 1)
    soft = np.full(n + 1, np.inf)
    np.maximum.at(stiff, group, data.stiff * sizes)
    np.minimum.at(soft, group, data.soft * scale.real)
    phase_factor = (sizes / scale.real).max()  # as in `ratios` of evaluation/screening.py
    return {
        "stiff": stiff,
        "soft": soft,
        "known_leak": phase_factor * np.bincount(group, data.leak * sizes, n + 1),
        "within": None if data.within is None else data.within.regrouped(group, scale, n + 1),
    }


def _kinds(parameters: dict[str, slice], group: Ints, n: int) -> dict[str, slice]:
    """Where each kind of parameter stands among n groups. Kinds that do not stand apart are "mixed"."""
    spans = {}
    for name, span in parameters.items():
        own = group[span][group[span] < n]
        if len(own):
            spans[name] = slice(int(own.min()), int(own.max()) + 1)
    apart = sum(span.stop - span.start for span in spans.values()) == n
    return spans if apart else {"mixed": slice(0, n)}
