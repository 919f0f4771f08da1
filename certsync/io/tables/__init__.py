"""Text tables, workbooks and data frames. Nothing here knows of grids."""
