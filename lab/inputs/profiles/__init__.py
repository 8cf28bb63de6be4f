"""Reading profiles from files as loggers and services write them.

A *log* is such a file: a header, and then a row for each time. `reading.py` is the entry.
"""
