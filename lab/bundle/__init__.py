"""Writes a bundle: the folders, credentials and container files that deploy a scenario."""
