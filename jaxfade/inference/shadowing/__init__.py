"""The parts of `fit_shadowing`.

They run on the host in NumPy float64. Every drive test, and every cell of one, has a size of its
own, and compiling for it would take far longer than fitting it.
"""
