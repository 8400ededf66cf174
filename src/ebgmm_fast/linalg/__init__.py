"""Structured matrices and cached decompositions. No econometrics."""
