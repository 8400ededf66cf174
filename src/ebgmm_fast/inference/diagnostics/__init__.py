"""Checks of a fit against the theory's assumptions, and views of its moments."""
