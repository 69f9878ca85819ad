"""Readers of files that hold plain arrays: MATLAB, NumPy, BART and pictures.

In: a path. Out: the file's arrays by name, with the axes in the order that the writing program
shows. The arrays are lazy: their values stay on disk until they are indexed. What an array means is
left to the importer that asked for it.
"""
