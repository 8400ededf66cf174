"""Linear forms of randomly permuted values."""

import numpy as np

from ..support.arrays import Floats
from .compiling import kernel


@kernel
def permuted_forms(rng: np.random.Generator, values: Floats, forms: Floats, draws: int) -> Floats:
    """Compute values[permutation] @ forms for uniformly random permutations.

    Parameters
    ----------
    rng : Generator
        The source of random numbers, which is advanced.
    values : (m,) array
        The values to permute. The array itself is not changed.
    forms : (m, k) array
        The coefficients of one linear form in each column.
    draws : int
        The number of permutations.

    Returns
    -------
    (draws, k) array
    """
    shuffled = values.copy()
    out = np.zeros((draws, forms.shape[1]))
    for draw in range(draws):
        for i in range(len(values) - 1, -1, -1):  # Fisher-Yates: position i is final after its swap
            pick = int(rng.random() * (i + 1))
            value = shuffled[pick]
            shuffled[pick] = shuffled[i]
            shuffled[i] = value
            for k in range(forms.shape[1]):
                out[draw, k] += value * forms[i, k]
    return out
