"""The report of a run: its fields, its sentences, its warnings and its tables."""
