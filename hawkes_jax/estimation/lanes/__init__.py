"""Maximum likelihood on many short data sets side by side, for sums of a few exponentials.

`fit` scans one record at a time. Here each array has a last axis of *lanes*, one a data set, so
that every operation is a vector one, and the Newton steps run on the device too.
"""
