"""Reading tables as people have them: pandas, polars, dicts and CSV files."""
