"""A run in other forms: data files, a SPICE netlist, and a scenario that repeats it."""
