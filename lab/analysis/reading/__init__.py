"""Opening a run folder: its trace, its logs, and its waveforms between ticks."""
