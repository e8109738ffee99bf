"""What is asked of a fit: validation, comparison, screening and totals."""
