"""Stopping a fit and going on with it later."""
