"""The fit, the level summaries, the intervals and the calibrator file."""
