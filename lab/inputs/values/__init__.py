"""Single values as users write them: quantities, ids, keys and text files."""
