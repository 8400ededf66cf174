"""Absorb effects and partial out controls, on cross-products. Start at `refinement.Regression`.

Shapes here, in `covariance` and in `models` use n rows, m moments, p parameters, k controls and C
cells. A row's numbers are laid out as v = (1, instruments, x), where x = (controls, y, T) has
d = k + 1 + p columns. A tilde marks a residual. `terms.sets` and `spec.sets` are sets of
instruments; `effect_sets` are sets of absorbed effects.
"""
