"""Tensor trains and linear algebra: arrays in, arrays out, and no knowledge of SDEs."""
