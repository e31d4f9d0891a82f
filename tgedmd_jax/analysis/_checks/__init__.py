"""Checks of a model on samples."""
