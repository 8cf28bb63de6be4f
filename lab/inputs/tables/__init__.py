"""CSV files and workbooks: tables of DGUs, buses and lines, and load profiles."""
