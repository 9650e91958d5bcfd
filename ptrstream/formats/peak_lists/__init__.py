"""Peak lists in CSV files, workbooks and vendor formats."""
