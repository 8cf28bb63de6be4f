"""Sweeps: one scenario, run for many values of its keys, on any number of cores or machines."""
