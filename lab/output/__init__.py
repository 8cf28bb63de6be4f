"""What all results share on their way to the user: numbers in words, tables, names and files."""
