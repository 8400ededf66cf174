"""The debiased estimator for many weak instruments, which is not in Kline (2026)."""
