"""SparsePlusLowRank matrices and cached decompositions. No econometrics."""
