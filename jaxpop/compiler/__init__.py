"""Turns a function that JAX has traced for one cell into machine code for many.

`translation` makes a `program` of scalars, by the `rules`; `llvm` writes it out; `cpu` runs it.
"""
