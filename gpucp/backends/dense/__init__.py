"""Passes over every cell, as matrix products. They are written once, over a device's array module."""
