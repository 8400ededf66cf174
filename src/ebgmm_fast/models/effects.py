"""Absorbed effects: which go into dense algebra, and how the large ones are solved for."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..arrays import Floats
from ..errors import ConvergenceError
from ..linalg.iterative import conjugate_gradients
from ..linalg.structured import Sparse, as_dense, scale_rows
from .terms import Products, Term, cross

MOST_DENSE_LEVELS = 2000  # of the effects beside the largest, together
MOST_ITERATIONS = 20_000
_TOLERANCE, _COLUMNS_AT_ONCE = 1e-13, 16


def split_effects(effects: Sequence[Term]) -> tuple[list[Term], list[Term]]:
    """The large effects, largest first, and the small ones. One that another spans is left out."""
    large: list[Term] = []
    for effect in sorted(effects, key=lambda effect: -effect.levels):
        if not any(finer.determines(effect.codes) for finer in large):
            large.append(effect)
    small: list[Term] = []
    # Once there is iteration, each dense level is another column to iterate on.
    is_iterated = sum(effect.levels for effect in large[1:]) > MOST_DENSE_LEVELS
    room = min(MOST_DENSE_LEVELS, _COLUMNS_AT_ONCE) if is_iterated else MOST_DENSE_LEVELS
    while len(large) > 1 and sum(effect.levels for effect in (*small, large[-1])) <= room:
        small.insert(0, large.pop())
    return large, small


def rank_of(large: Sequence[Term]) -> int:
    """Exact for up to two effects, and an upper bound for more."""
    redundant = [0] * len(large)
    for (_, first), (k, second) in combinations(enumerate(large), 2):
        from scipy.sparse.csgraph import connected_components  # slow to import

        pair = [first, second]
        links = cross(np.ones(len(first.codes)), pair, pair, sparse=True)
        redundant[k] = max(redundant[k], connected_components(links, directed=False)[0])
    return sum(effect.levels for effect in large) - sum(redundant)


def level_coefficients(products: Products, main_levels: int) -> Floats | Sparse:
    """The coefficients of each column of A on F. With several effects, any that fit will do."""
    if products.levels.ndim == 1:
        return scale_rows(1 / products.levels, products.by_level)

    # The main effect is eliminated exactly, which leaves a smaller and better conditioned system.
    main, rest = slice(main_levels), slice(main_levels, None)
    weights = products.levels.diagonal()
    links, own = products.levels[rest, main], products.levels[rest, rest]
    on_main = scale_rows(1 / weights[main], links.T)
    lengths = np.sqrt(products.inner.diagonal())
    result = np.empty(products.by_level.shape)
    for start in range(0, len(lengths), _COLUMNS_AT_ONCE):
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        targets = as_dense(products.by_level[:, columns])
        means = targets[main] / weights[main, None]
        solution = conjugate_gradients(
            lambda x: own @ x - links @ (on_main @ x),
            targets[rest] - links @ means,
            weights[rest],
            _TOLERANCE * lengths[columns],
            MOST_ITERATIONS,
        )
        if solution is None:
            raise ConvergenceError(
                f"The absorbed effects could not be separated in {MOST_ITERATIONS:,} iterations: "
                "too few rows, or too little of the weight, link the levels of one to those of "
                "another. Absorb fewer of them, or their combinations as one effect."
            )
        result[main, columns], result[rest, columns] = means - on_main @ solution, solution
    return result
