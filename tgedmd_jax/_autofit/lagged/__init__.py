"""What `autofit` adds for the time-lagged estimator: the choice of the lag, and its verdicts."""
