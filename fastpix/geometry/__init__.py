"""Meshes: the container, its generators and its files."""
