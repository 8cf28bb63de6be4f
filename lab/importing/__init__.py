"""Published grids as scenarios: `pnpgrid import`."""
