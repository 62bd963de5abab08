"""Tables of events as labelled tensors.

`sources` turns whatever was given into batches of rows. For delimited text, `sniffing` finds the layout, `records`
and `quotes` split the rows, and `row_classification` tells the events from the other lines. `keys` makes each row's
modes into integers, `cells` gathers equal rows, and `axes` labels what is left. `source_rows` goes back from cells to
rows. `building`, `modes`, `recipe` and `summary` load without Polars.
"""
