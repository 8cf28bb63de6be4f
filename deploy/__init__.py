"""Files that `pnpgrid bundle` copies into every bundle."""
