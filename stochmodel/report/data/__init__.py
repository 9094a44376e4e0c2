"""Results as JSON and as tidy columns, for CSV, Parquet and pandas."""
