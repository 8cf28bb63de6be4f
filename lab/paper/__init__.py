"""`pnpgrid reproduce`: one file for each part of the paper."""
