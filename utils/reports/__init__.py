"""Reports of results: tables, figures and an HTML page, made from run folders or a CSV file."""
