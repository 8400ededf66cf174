"""Moments of linear and quadratic forms in a uniformly permuted vector, exact and simulated.

Every function centres b first: the forms are in c = b - mean(b).
"""

from __future__ import annotations  # so that help() shows types by their short names

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .kernels.shuffle import permuted_forms
from .linalg.dense import symmetrised
from .support.arrays import Floats, as_floats, require_finite
from .support.errors import InputError, require_count
from .support.memory import refuses_out_of_memory
from .support.threads import ordered_map, thread_count

__all__ = [
    "FormMoments",
    "linear_moments",
    "quadratic_moments",
    "sample_linear",
    "sample_quadratic",
]

_DRAWS_PER_TASK = 1024


@dataclass(frozen=True)
class FormMoments:
    """The mean and variance of a linear or quadratic form under random permutation.

    Attributes
    ----------
    mean, variance : float
        Over all m! permutations if exact, or over the draws if simulated.
    """

    mean: float
    variance: float


@refuses_out_of_memory
def linear_moments(a: ArrayLike, b: ArrayLike) -> FormMoments:
    """Compute the exact mean and variance of a′c over all permutations of c.

    The mean is 0 and the variance is Σ(a - ā)²·Σc²/(m - 1), as in the proof of Theorem 1 of Kline
    (2026).

    Parameters
    ----------
    a : (m,) array
        The weights, which stay in place.
    b : (m,) array
        The values to permute, at least 2. They are centred first: c = b - mean(b).

    Returns
    -------
    FormMoments
        `mean` and `variance`.

    Raises
    ------
    InputError
        If the shapes do not agree, or a value is not finite.
    InputTypeError
        If an argument is not numeric.
    """
    c = _centred(b)
    weights = _conforming("a", a, (len(c),))
    return FormMoments(0.0, float(weights.var(ddof=1) * (c @ c)))


@refuses_out_of_memory
def quadratic_moments(A: ArrayLike, b: ArrayLike) -> FormMoments:
    """Compute the exact mean and variance of c′Ac over all permutations of c.

    With Q = I - 11′/m, S₂ = Σc² and S₄ = Σc⁴, the mean is tr(QAQ)·S₂/(m - 1). The variance is that
    of Kazi-Aoual, Hitier, Sabatier and Lebreton (1995). For B = QAQ - Q·tr(QAQ)/(m - 1), which has
    trace zero, and m ≥ 4, it is::

        2·tr(B²)·S₂²/((m - 1)(m + 1))
        + [m(m + 1)ΣB_jj² - 2(m - 1)tr(B²)]·[m(m + 1)S₄ - 3(m - 1)S₂²]
          / ((m + 1)m(m - 1)(m - 2)(m - 3)).

    Parameters
    ----------
    A : (m, m) array
        Only its symmetric part matters.
    b : (m,) array
        The values to permute, at least 2. They are centred first: c = b - mean(b).

    Returns
    -------
    FormMoments
        `mean` and `variance`.

    Raises
    ------
    InputError
        If the shapes do not agree, or a value is not finite.
    InputTypeError
        If an argument is not numeric.
    """
    c = _centred(b)
    m, s2, s4 = len(c), float(c @ c), float(np.sum(c**4))
    matrix = _double_centred(A, m)
    level = float(np.trace(matrix)) / (m - 1)
    # c′Qc is the same for every permutation. Taking it out makes tr B zero, so nothing cancels.
    matrix -= level * (np.eye(m) - 1 / m)
    squares, diagonal = float(np.sum(matrix**2)), float(np.sum(matrix.diagonal() ** 2))
    variance = 0.0
    if m >= 3:
        variance += 2 * squares * s2**2 / ((m - 1) * (m + 1))
    if m >= 4:
        of_matrix = m * (m + 1) * diagonal - 2 * (m - 1) * squares
        of_values = m * (m + 1) * s4 - 3 * (m - 1) * s2**2
        variance += of_matrix * of_values / ((m + 1) * m * (m - 1) * (m - 2) * (m - 3))
    return FormMoments(level * s2, max(variance, 0.0))


@refuses_out_of_memory
def sample_linear(
    a: ArrayLike, b: ArrayLike, *, draws: int = 10_000, seed: int = 0, threads: int | None = None
) -> Floats:
    """Simulate a′c under random permutations of c.

    Parameters
    ----------
    a : (m,) or (k, m) array
        The weights of one form, or a row for each of k forms.
    b : (m,) array
        The values to permute, at least 2. They are centred first: c = b - mean(b).
    draws : int
        The number of random permutations.
    seed : int
        A seed gives the same permutations at any thread count, here and in `sample_quadratic`.
    threads : int, optional
        By default every core.

    Returns
    -------
    (draws,) or (draws, k) array

    Raises
    ------
    InputError
        If the shapes do not agree, or a value is not finite or is out of range.
    InputTypeError
        If an argument is not numeric, or a count is not a whole number.
    """
    c = _centred(b)
    weights = as_floats("a", a)
    weights = _conforming("a", weights, (*weights.shape[:-1][:1], len(c)))
    sample = _sample(np.atleast_2d(weights).T, c, lambda forms: forms, draws, seed, threads)
    return sample if weights.ndim == 2 else sample[:, 0]


@refuses_out_of_memory
def sample_quadratic(
    A: ArrayLike, b: ArrayLike, *, draws: int = 10_000, seed: int = 0, threads: int | None = None
) -> Floats:
    """Simulate c′Ac under random permutations of c.

    After one eigendecomposition, a draw costs O(mk) if A is a multiple of the identity plus a
    matrix of rank k, as M′M is.

    Parameters
    ----------
    A : (m, m) array
        Only its symmetric part matters.
    b : (m,) array
        The values to permute, at least 2. They are centred first: c = b - mean(b).
    draws : int
        The number of random permutations.
    seed : int
        A seed gives the same permutations at any thread count.
    threads : int, optional
        By default every core.

    Returns
    -------
    (draws,) array

    Raises
    ------
    InputError
        If the shapes do not agree, or a value is not finite or is out of range.
    InputTypeError
        If an argument is not numeric, or a count is not a whole number.
    """
    c = _centred(b)
    values, vectors = np.linalg.eigh(_double_centred(A, len(c)))
    level = np.median(values)
    differs = np.abs(values - level) > len(c) * np.finfo(float).eps * np.abs(values).max()
    excess = values[differs] - level

    def combine(forms: Floats) -> Floats:
        return level * (c @ c) + (forms**2 * excess).sum(axis=1)

    return _sample(vectors[:, differs], c, combine, draws, seed, threads)


def _sample(
    forms: Floats,
    c: Floats,
    combine: Callable[[Floats], Floats],
    draws: int,
    seed: int,
    threads: int | None,
) -> Floats:
    """Apply `combine` to c′·forms (draws, k) under random permutations, for `forms` (m, k).

    Each block of draws has a generator of its own, so the thread count does not change the result.
    """
    draws, seed = require_count("draws", draws), require_count("seed", seed, least=0)
    forms = np.array(forms, order="C")

    def task(start: int) -> Floats:
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(start,)))
        return combine(permuted_forms(rng, c, forms, min(_DRAWS_PER_TASK, draws - start)))

    starts = range(0, draws, _DRAWS_PER_TASK)
    return np.concatenate(list(ordered_map(task, starts, thread_count(threads))))


def _centred(b: ArrayLike) -> Floats:
    values = require_finite("b", as_floats("b", b))
    if values.ndim != 1 or len(values) < 2:
        raise InputError(f"b must be a vector of at least 2 values, not of shape {values.shape}.")
    shifted = values - values[0]  # exact for a constant b, and for one far from zero
    return shifted - shifted.mean()


def _conforming(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = require_finite(name, as_floats(name, value))
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape} to match b, not {array.shape}.")
    return array


def _double_centred(A: ArrayLike, m: int) -> Floats:
    """QAQ (m, m), for the symmetric part of A and Q = I - 11′/m."""
    matrix = symmetrised(_conforming("A", A, (m, m)))
    means = matrix.mean(axis=0)
    return matrix - means - means[:, None] + means.mean()
