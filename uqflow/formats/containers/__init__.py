"""HDF5 files as users' tools write them, and telling them from other programs' files.

A path goes in. Out come its datasets and attributes in SI, with their axes in the documented order,
or an error that says what the file is and what to do with it.
"""
