"""Reading what users write: quantities, flags, scenario files and CSV tables."""
