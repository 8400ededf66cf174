"""Linear IV, from a first pass to `Moments`. Start at `assembly.iv_moments`."""
