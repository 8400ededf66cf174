"""Nonlinear GMM: a user's moment function, and the search for its minimum."""
