"""From fitted models to findings."""
