"""The columns that adaptation adds to a scored row."""

ALPHA = "adapt_alpha"  # the miss rate that the row's interval aims at
SHIFT = "adapt_shift"  # how far the interval has moved, in the label's units
STRETCH = "adapt_stretch"  # its width over the width that it started with
ADDED = (ALPHA, SHIFT, STRETCH)
