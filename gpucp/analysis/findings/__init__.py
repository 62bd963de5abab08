"""From a model back to the data: what it explains (`backtracking`) and what it doesn't (`scoring`)."""
