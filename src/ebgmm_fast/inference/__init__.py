"""From `Moments` to estimates and tests. Nothing here knows about rows."""
