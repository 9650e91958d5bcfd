"""Read peak lists from CSV files, workbooks and vendor formats."""
