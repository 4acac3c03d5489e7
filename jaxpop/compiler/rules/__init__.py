"""How each of JAX's primitives becomes operations of the scalar program."""

from jaxpop.compiler.rules import arithmetic, control, indexing, moves, reductions, rewrites
from jaxpop.compiler.rules.operation import Rule

RULES: dict[str, Rule] = {
    name: rule
    for module in (arithmetic, moves, indexing, reductions, control, rewrites)
    for name, rule in module.RULES.items()
}
