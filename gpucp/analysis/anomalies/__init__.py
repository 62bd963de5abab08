"""What a model doesn't explain: `anomalies`."""
