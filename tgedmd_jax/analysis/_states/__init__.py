"""Metastable states."""
