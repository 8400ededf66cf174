"""Where rows come from. A source runs some work on each of its batches, and merges in order."""
