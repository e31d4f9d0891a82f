"""The sampled states, with their weights, their times, and the noise and drift of the SDE."""
