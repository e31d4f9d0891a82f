"""The noise of the SDE, estimated from its trajectories."""
