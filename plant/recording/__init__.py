"""What a run leaves behind: the trace and its journal, with their writer and their reader."""
