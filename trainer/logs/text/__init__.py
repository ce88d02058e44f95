"""From lines of text to a table. Start at `textfile`."""
