"""Several streams at once: the Monte Carlo estimator, its kernels and its derivatives."""
