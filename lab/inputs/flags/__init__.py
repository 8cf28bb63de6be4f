"""Command-line flags that several commands take, or that a bundle writes into a file."""
