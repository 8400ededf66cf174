"""The pass that sums each cluster's score, and what the clusters leave identified."""
