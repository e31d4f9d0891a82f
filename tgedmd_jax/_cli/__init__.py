"""The `tgedmd` command."""
