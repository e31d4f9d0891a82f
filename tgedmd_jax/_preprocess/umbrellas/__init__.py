"""Weights that undo the restraints of umbrella windows."""
