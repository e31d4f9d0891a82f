"""Batches, threads, devices, checkpoints and progress bars. Nothing here knows about SDEs."""
