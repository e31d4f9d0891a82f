"""From files to `Samples`."""
