"""Committors and passage times."""
