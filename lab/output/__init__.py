"""Helpers that present results to the user: formatted numbers, tables, names and files."""
