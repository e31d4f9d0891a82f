"""Preparing samples for a fit: weights, noise and pairs of frames. Nothing here needs a model."""
