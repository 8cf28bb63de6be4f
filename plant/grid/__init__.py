"""What a grid is, with no I/O and no clock. The plant, `check` and the report all ask here."""
