"""Every table that a user gives beside the spectra. See docs/reference/tables.md.

`table_file.read_table` reads any FITS or text file into a `Table`. `column_names` says what columns may be
called, and `table_units` what their units mean. Each other module gives one kind of table its meaning.
"""
