"""Turns torch code into a tape, by running it once on a single row of symbols.

`symbolic` and `lowering` record each number's origin in a `graph`, `derivatives` adds the backward
pass, and `program` lays the graph out for `kernels.tape`.
"""
