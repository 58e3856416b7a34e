"""The work in a program, which unlike its time carries over between devices."""

import math
import re
from typing import Any

from jax.extend.core import ClosedJaxpr
from jax.extend.core.primitives import closed_call_p, custom_jvp_call_p
from jax.interpreters.partial_eval import dce_jaxpr

_NOT_KERNELS = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while", "conditional", "call"}


def product_flops(traced: Any) -> float:
    """Of the matrix products that a traced function's outputs need. A branch counts as the mean of its cases."""
    jaxpr = _without_derivative_rules(traced.jaxpr).jaxpr
    return _flops(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0])


def _without_derivative_rules(value: Any) -> Any:
    """A function with its own rule counts as needing all of its inputs, until it is compiled."""
    if type(value) is tuple:
        return tuple(map(_without_derivative_rules, value))
    if not isinstance(value, ClosedJaxpr):
        return value
    equations = [
        equation.replace(primitive=closed_call_p, params={"call_jaxpr": equation.params["call_jaxpr"]})
        if equation.primitive is custom_jvp_call_p
        else equation.replace(params={name: _without_derivative_rules(x) for name, x in equation.params.items()})
        for equation in value.jaxpr.eqns
    ]
    return value.replace(jaxpr=value.jaxpr.replace(eqns=equations))


def _flops(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name == "dot_general":
            (contracted, _), _ = params["dimension_numbers"]
            depth = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
            total += 2 * depth * math.prod(equation.outvars[0].aval.shape)
        elif "branches" in params:
            total += sum(_flops(branch.jaxpr) for branch in params["branches"]) / len(params["branches"])
        else:
            inner = (getattr(value, "jaxpr", value) for value in params.values())
            total += params.get("length", 1) * sum(_flops(x) for x in inner if hasattr(x, "eqns"))
    return total


def kernel_count(compiled: Any) -> float:
    """The kernels that one call runs. A loop of unknown length counts once, and a branch as the mean of its cases.

    A random draw counts as one, as on a GPU, though a CPU makes a loop of it.
    """
    text = compiled.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def count(name: str) -> float:
        total = 0.0
        for line in bodies[name].splitlines():
            kind = re.findall(r" ([a-z][a-z-]*)\(", line)[0]
            if kind == "while" and re.search(r'op_name="[^"]*(threefry|_uniform|_randint)[^"]*"', line):
                total += 1
            elif kind == "while":
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total += int(trips[1] if trips else 1) * count(re.findall(r"body=(%[\w.-]+)", line)[0])
            elif kind in ("conditional", "call") and "xla_cpu_small_call" not in line:
                cases = [x for x in re.findall(r"%[\w.-]+", line.partition(f" {kind}(")[2]) if x in bodies]
                total += sum(map(count, cases)) / len(cases)
            else:
                total += kind == "call" or kind not in _NOT_KERNELS
        return total

    return count(re.findall(r"^ENTRY (%\S+)", text, re.MULTILINE)[0])
