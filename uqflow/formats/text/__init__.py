"""Text files, however a program, a spreadsheet or a person saved them.

In: a path. Out: lines (`decoding`), a `table.Table` of named columns, or a config's settings
(`config`). Encodings, delimiters and decimal commas are handled here and nowhere else.
"""
