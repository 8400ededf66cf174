"""From a user's table to sums per group of rows."""
