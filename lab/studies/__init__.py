"""Studies of a whole grid: its stability, and the results of the paper."""
