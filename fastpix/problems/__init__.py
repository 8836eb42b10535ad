"""Diffusion and electrical impedance tomography: from a mesh to a model."""
