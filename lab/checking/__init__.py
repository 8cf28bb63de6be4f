"""Judging any scenario without running it: its linear model, its margins and its coverage."""
