"""The pixel tree, multigrid, PARDISO and SuperLU, behind one protocol."""
