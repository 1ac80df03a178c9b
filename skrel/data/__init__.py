"""Internal: tables and files to validated arrays. The only place that knows column names."""
