"""What two models share, and what only one of them found."""
