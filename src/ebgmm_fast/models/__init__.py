"""Models that turn rows, summary statistics or a moment function into `Moments` or an estimate.

For linear IV, start at `linear.iv_moments`. `covariance` traces a standard error from the rows.

Shapes in this package use n rows, m moments, p parameters, k controls and C cells. A row's numbers
are laid out as v = (1, instruments, x), where x = (controls, y, T) has d = k + 1 + p columns. A
tilde marks a residual. `terms.sets` and `spec.sets` are sets of instruments; `effect_sets` are
sets of absorbed effects.
"""
