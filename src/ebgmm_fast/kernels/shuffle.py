"""Linear forms of randomly permuted values."""

import numpy as np

from ..arrays import Floats
from .options import kernel


@kernel
def permuted_forms(rng: np.random.Generator, values: Floats, forms: Floats, draws: int) -> Floats:
    """`values[permutation] @ forms` for each of `draws` uniform permutations: (draws, k)."""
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
