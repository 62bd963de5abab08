"""The `numpy` back end: each formula written plainly, as the fallback and as the oracle of the tests."""
