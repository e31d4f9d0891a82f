"""The three estimators of the generator, their contraction, and the Galerkin step."""
