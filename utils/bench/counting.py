"""Counts the operations and kernels in a JAX program. Unlike times, these counts carry over between devices."""

import math
import re
from typing import Any

from jax.extend.core import ClosedJaxpr
from jax.extend.core.primitives import closed_call_p, custom_jvp_call_p
from jax.interpreters.partial_eval import dce_jaxpr

_NOT_KERNELS = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while", "conditional", "call"}


def product_flops(traced: Any) -> float:
    """Return the floating-point operations of the products and convolutions that a traced function needs.

    A branch counts as the mean of its cases.
    """
    jaxpr = _without_derivative_rules(traced.jaxpr).jaxpr
    without_dead_code, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    return _flops(without_dead_code)


def _without_derivative_rules(value: Any) -> Any:
    """Return the program with a plain call in place of each function that has a custom derivative rule.

    Before compilation, JAX assumes that such a function needs all of its inputs, so dead code would be counted.
    """
    if type(value) is tuple:
        return tuple(map(_without_derivative_rules, value))
    if not isinstance(value, ClosedJaxpr):
        return value
    equations = []
    for equation in value.jaxpr.eqns:
        if equation.primitive is custom_jvp_call_p:
            params = {"call_jaxpr": equation.params["call_jaxpr"]}
            equations.append(equation.replace(primitive=closed_call_p, params=params))
        else:
            params = {name: _without_derivative_rules(param) for name, param in equation.params.items()}
            equations.append(equation.replace(params=params))
    return value.replace(jaxpr=value.jaxpr.replace(eqns=equations))


def _flops(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name == "dot_general":
            (contracted, _), _ = params["dimension_numbers"]
            depth = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
            total += 2 * depth * math.prod(equation.outvars[0].aval.shape)
        elif equation.primitive.name == "conv_general_dilated":
            kernel = equation.invars[1].aval.shape
            depth = math.prod(kernel) / kernel[params["dimension_numbers"].rhs_spec[0]]
            total += 2 * depth * math.prod(equation.outvars[0].aval.shape)
        elif "branches" in params:
            total += sum(_flops(branch.jaxpr) for branch in params["branches"]) / len(params["branches"])
        else:
            # A call or a loop holds its inner programs among its parameters. A scan repeats them `length` times.
            values = [getattr(value, "jaxpr", value) for value in params.values()]
            inner_programs = [value for value in values if hasattr(value, "eqns")]
            total += params.get("length", 1) * sum(map(_flops, inner_programs))
    return total


def kernel_count(compiled: Any) -> float:
    """Return the number of kernels that one call of a compiled function runs.

    A loop of unknown length counts as one iteration, and a branch as the mean of its cases. A random draw counts as
    one kernel, as it is on a GPU, although a CPU compiles it to a loop.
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
                known_length = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                iterations = int(known_length[1]) if known_length else 1
                body = re.findall(r"body=(%[\w.-]+)", line)[0]
                total += iterations * count(body)
            elif kind in ("conditional", "call") and "xla_cpu_small_call" not in line:
                operands = re.findall(r"%[\w.-]+", line.partition(f" {kind}(")[2])
                cases = [operand for operand in operands if operand in bodies]
                total += sum(map(count, cases)) / len(cases)
            elif kind == "call" or kind not in _NOT_KERNELS:
                total += 1
        return total

    return count(re.findall(r"^ENTRY (%\S+)", text, re.MULTILINE)[0])
