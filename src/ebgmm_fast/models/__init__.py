"""From a regression, summary statistics or a moment function to `Moments` or an estimate."""
