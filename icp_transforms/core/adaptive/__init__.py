"""Intervals that keep their coverage in every level while the stream drifts."""
