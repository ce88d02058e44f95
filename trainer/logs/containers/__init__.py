"""From NumPy, MATLAB, JSON and workbook files to a table. Start at `arrayfile`."""
