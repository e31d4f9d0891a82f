"""Helpers for argument checks, text and files. Nothing here knows about SDEs."""
