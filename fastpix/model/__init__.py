"""Models, states, condensation, scans and derivative kernels."""
