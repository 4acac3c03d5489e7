"""Turns a function that JAX has traced for one cell into machine code for many.

`translation` makes a `program` of scalars, by the `rules`; `llvm` writes it out; `cpu` and
`cuda` assemble that text, and run it.
"""
