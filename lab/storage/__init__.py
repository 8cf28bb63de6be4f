"""The folders of runs and sweeps, and finding a scenario wherever it is kept."""
