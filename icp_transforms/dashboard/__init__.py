"""The report page and the Prometheus endpoint, both made from the monitor's report files."""
