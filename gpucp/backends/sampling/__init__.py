"""Samples of cells and fibres, and the steps that are taken on them. They are written once, over the array module."""
