"""A scanner's raw data: MRD and Siemens twix.

In: a file. Its reader lists the readouts with their counters, as `Lines`. Out: the Cartesian
k-space that those readouts fill, with its sampling pattern and its noise scan.
"""
