"""The numbers that are measured on a run. They are turned into words in verdict/."""
