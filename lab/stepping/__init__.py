"""Studies in which Python steps the grid: a user's program, a learner, or a search for a margin."""
