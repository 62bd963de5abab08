"""A search among local optima: add components, refit, and take away those that are missed least."""
