"""Finding a table's clock, and putting its rows on a grid of times. Start at `timeline`."""
