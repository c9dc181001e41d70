"""Users' data to checked arrays: formulas, missing rows and new rows."""
