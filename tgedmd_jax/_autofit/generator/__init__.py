"""What `autofit` adds for the generator: the order of its proposals, and its verdicts."""
