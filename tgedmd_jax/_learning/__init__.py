"""Learning the parameters of a basis by gradient descent."""
