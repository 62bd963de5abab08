"""From a component back to the events that it explains: `backtrack`."""
