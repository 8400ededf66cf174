"""Small tools that every stage uses: arrays, errors, labels, memory, progress and threads."""
