"""Files that `pnpgrid bundle` copies or fills in."""
