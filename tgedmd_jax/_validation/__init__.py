"""Judging functions on samples that did not choose them: folds, blocks and the held-out score."""
