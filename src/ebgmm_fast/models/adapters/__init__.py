"""Models that other packages have fitted, carried over as columns."""
