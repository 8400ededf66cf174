"""Models, each of which ends in `Moments`."""
