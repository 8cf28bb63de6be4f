"""Starting, hosting and watching the processes of a run."""
