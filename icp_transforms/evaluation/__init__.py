"""Metrics, baselines and the synthetic generator."""
