"""Window counts, alerts and change points."""
