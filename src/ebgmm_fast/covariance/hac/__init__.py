"""Errors that may covary over time: the long-run covariance of the scores."""
