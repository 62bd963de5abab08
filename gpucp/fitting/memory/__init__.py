"""What memory a fit will take, and what there is."""
