"""Basis functions: modes, descriptors, and their products."""
