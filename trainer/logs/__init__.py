"""From files to samples. Imports only `runtime`.

`formats` reads a file into a `table`, by way of `text` or `containers`, and `reshaping` gives each
signal a column. `matching` finds a model's columns, and `time` puts them on a grid. `loading`,
`description` and `merging` do that for training, `inspect` and `merge`.
"""
