"""The scenario's schema: its keys, how they are checked, and how they are written back."""
