"""What `autofit` tries: ways to learn slow variables, and functions of those variables."""
