"""Find where the posterior is: by least squares, group by group, and then its modes."""
