"""Tables, curves and a page, from run folders or a CSV file."""
