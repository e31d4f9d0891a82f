"""Koopman reweighting, which brings short unbiased runs to equilibrium."""
