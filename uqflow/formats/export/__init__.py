"""A result goes in; CSV files for spreadsheets, or VTK files for ParaView, come out."""
