"""PARDISO, SuperLU and the pixel tree, behind one protocol."""
