"""Choosing a subspace, and projecting the generator on it."""
