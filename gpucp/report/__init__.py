"""Components as pictures: the HTML report, the Matplotlib figure and the notebook's tables.

All three draw the same `View`, so they can't disagree.
"""
