"""Post-analysis. All of it needs only a run folder, and reads the trace a block at a time."""
