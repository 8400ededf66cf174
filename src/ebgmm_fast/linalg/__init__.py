"""Dense, sparse and sparse-plus-low-rank matrices, and their factorisations. No econometrics."""
