"""Whole pipelines, each built from a typed config."""
