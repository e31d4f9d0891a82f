"""`report.html`, which is made from a run's summary and its figures."""
