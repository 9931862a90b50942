"""Reading tables: their columns, the files that they come from, and logs of records."""
