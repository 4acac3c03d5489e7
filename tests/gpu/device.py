"""Stands in for an NVIDIA GPU. All else is real: only a launch of PTX goes to the interpreter."""

import collections
import functools
from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np
from jax.extend.mlir import ir

from benchmarks.imitation import imitating
from jaxpop.engine.backend import trust, xla
from jaxpop.engine.devices import Device
from tests.gpu import decoding

SMALL = Device("gpu", 24 * 2**20, 128, "sm_90")  # its pools have a few hundred cells


def launch_in(traced):
    """The parameters of a program that is one custom call, or None."""
    calls = [eqn for eqn in traced.jaxpr.eqns if eqn.primitive.name == "ffi_call"]
    if not calls:
        return None
    (call,) = calls
    assert call.params["target_name"] == "__gpu$xla.gpu.ptx"
    assert (call.invars, call.outvars) == (traced.jaxpr.invars, traced.jaxpr.outvars)
    with ir.Context():  # the parser that XLA uses
        settings = ir.DictAttr(ir.Attribute.parse(call.params["legacy_backend_config"]))
        fields = {field.name: field.attr.value for field in settings}
    assert f".entry {fields['name']}(" in fields["kernel_data"]
    return fields, dict(call.params["input_output_aliases"]), [v.aval for v in call.outvars]


def executed(launch, operands, edit=str):
    """As XLA does it: the kernel gets each operand and then each result, which starts as junk."""
    fields, aliases, shapes = launch
    operands = [np.array(operand, order="C") for operand in operands]
    results = [np.full(shape.shape, -0x5A5A5A5B).astype(shape.dtype) for shape in shapes]
    for operand, result in aliases.items():
        results[result] = operands[operand]
    before = {i: operand.copy() for i, operand in enumerate(operands) if i not in aliases}
    try:
        decoding.decoded(edit(fields["kernel_data"]))(
            fields["grid_x"], fields["block_x"], operands + results
        )
    except decoding.Fault as fault:
        raise jax.errors.JaxRuntimeError(f"INTERNAL: the launch failed: {fault}") from None
    assert all(old.tobytes() == operands[i].tobytes() for i, old in before.items())
    return results


@contextmanager
def simulated(device=SMALL, edit=str, trusting=True):
    """`edit` changes each kernel's text on its way in. Gives the launches, by the kernel's name."""
    queue, launches = xla.Kernel.queue, collections.Counter()
    launch_of = functools.cache(lambda kernel: launch_in(kernel.trace().jaxpr))

    def diverted(kernel, *arguments):
        if not (launch := launch_of(kernel)):
            return queue(kernel, *arguments)
        launches[launch[0]["name"]] += 1
        results = executed(launch, arguments, edit)
        if isinstance(arguments[0], jax.Array):
            arguments[0].delete()  # it was donated
        with jax.enable_x64(True):
            return jax.device_put(results)

    checked = (lambda machine, plan: machine) if trusting else trust.trusted
    with (
        imitating(device),
        mock.patch.object(xla.Kernel, "queue", diverted),
        mock.patch.object(trust, "trusted", checked),
    ):
        yield launches
