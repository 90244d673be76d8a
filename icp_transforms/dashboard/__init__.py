"""The report page and the metrics endpoint."""
