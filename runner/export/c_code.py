"""Writes a `Controller` as C99: each of the kernel's instructions becomes a call on constant arrays."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpblocks.base.errors import InputError
from dpblocks.runner.export.controller import Controller
from dpblocks.runner.kernel.tape import Code, Instruction

# Each instruction: its operands, and what it does for row i of its `count` rows from `first`.
LOOPS = {
    Code.COPY: (["long source"], "m[first + i] = m[source + i];"),
    Code.SPARSE: (
        ["const long *starts", "const long *sources", "const double *weights"],
        "double sum = 0;\n"
        "for (long k = starts[i]; k < starts[i + 1]; k++) sum += weights[k] * m[sources[k]];\n"
        "m[first + i] = sum;",
    ),
    Code.DENSE: (
        ["long source", "long width", "const double *matrix"],
        "for (long k = 0; k < width; k++) m[first + i] += matrix[i * width + k] * m[source + k];",
    ),
    Code.MULTIPLY: (["const long *at"], "m[first + i] = m[at[2 * i]] * m[at[2 * i + 1]];"),
    Code.CHOOSE: (
        ["const long *at"],
        "m[first + i] = m[at[4 * i]] < m[at[4 * i + 1]] ? m[at[4 * i + 2]] : m[at[4 * i + 3]];",
    ),
}

HEADER = """\
/* What follows the privacy noise in a dpblocks design. This code draws no noise, so its inputs must have theirs.
 *
 * Call {name}_init once, and then {name}_step at every step. A step lasts {sample_time}.{horizon}
 *
{channels}
 */
#ifndef {name}_DPBLOCKS_H
#define {name}_DPBLOCKS_H

#define {name}_INPUTS {inputs}
#define {name}_OUTPUTS {outputs}

#ifdef __cplusplus
extern "C" {{
#endif

typedef struct {{
    long step;
    double memory[{rows}];
}} {name}_state;

void {name}_init({name}_state *state);
void {name}_step({name}_state *state, const double *inputs, double *outputs);

#ifdef __cplusplus
}}
#endif
#endif
"""
SOURCE = """\
/* Written by dpblocks. The header lists the inputs and the outputs. */
#include <math.h>

#include "{header}"

{definitions}

void {name}_init({name}_state *state)
{{
    state->step = 0;
    for (long i = 0; i < {rows}; i++) state->memory[i] = {start}[i];
}}

void {name}_step({name}_state *state, const double *inputs, double *outputs)
{{
    double *m = state->memory;
{body}
}}
"""


def require_header_name(stem: str) -> None:
    if not re.fullmatch(r"[\w .+-]+", stem, re.ASCII):
        cure = "Use letters, digits and underscores."
        raise InputError(f"C cannot portably include a header that is named {stem + '.h'!r}", cure=cure)


def identifier(stem: str) -> str:
    """A file's name as the prefix of C names."""
    name = re.sub(r"\W", "_", stem, flags=re.ASCII)
    return name if name[0].isalpha() else f"dp{name}"


def c_files(controller: Controller, stem: str) -> tuple[str, str]:
    """The text of STEM.c and of STEM.h."""
    name, rows, horizon = identifier(stem), len(controller.start), controller.horizon
    channels = [
        f" *   {side}[{index}]  {_commented(label)}"
        for side, labels in (("inputs", controller.inputs), ("outputs", controller.outputs))
        for index, label in enumerate(labels)
    ]
    header = HEADER.format(
        name=name,
        sample_time=_commented(
            f"{controller.diagram.sample_time:.12g} {controller.diagram.time_unit or ''}".strip()
        ),
        horizon="" if horizon is None else f"\n * The design ends at step {horizon}. Later outputs are NaN.",
        channels="\n".join(channels),
        inputs=len(controller.inputs),
        outputs=len(controller.outputs),
        rows=rows,
    )
    constants = _Constants()
    lines, start = _step(controller, constants), constants.name_of(controller.start)
    used = sorted({code for tape in controller.tapes for code, *_ in tape})
    definitions = "\n\n".join([*map(_function, used), *constants.definitions()])
    body = textwrap.indent("\n".join(lines), "    ")
    return SOURCE.format(
        name=name, header=f"{stem}.h", definitions=definitions, rows=rows, start=start, body=body
    ), header


class _Constants:
    """The arrays that the instructions use. Equal ones are written once."""

    def __init__(self) -> None:
        self._names: dict[tuple[str, str], str] = {}

    def name_of(self, array: NDArray[Any]) -> str:
        entries = array.ravel().tolist() or [0]  # C has no empty array
        text = ", ".join(map(repr, entries)).replace("inf", "INFINITY").replace("nan", "NAN")
        kind = "double" if array.dtype.kind == "f" else "long"
        return self._names.setdefault((kind, text), f"table{len(self._names)}")

    def definitions(self) -> list[str]:
        lines = re.compile(r"((?:[^,]*,){8}) ")
        return [
            f"static const {kind} {name}[] = {{\n    " + lines.sub(r"\1\n    ", text) + "\n};"
            for (kind, text), name in self._names.items()
        ]


def _function(code: Code) -> str:
    operands, body = LOOPS[code]
    return (
        f"static void do_{code.name.lower()}(double *m, long first, long count, {', '.join(operands)})\n"
        f"{{\n    for (long i = 0; i < count; i++) {{\n{textwrap.indent(body, 8 * ' ')}\n    }}\n}}"
    )


def _step(controller: Controller, constants: _Constants) -> list[str]:
    """The lines of NAME_step."""
    each_output, period = (
        f"for (long i = 0; i < {len(controller.outputs)}; i++) outputs[i] =",
        len(controller.phases),
    )
    lines = ["(void) inputs;"]
    if len(controller.input_rows):
        rows, positions = map(constants.name_of, controller.input_rows.T)
        lines = [
            f"for (long i = 0; i < {len(controller.input_rows)}; i++) m[{rows}[i]] = inputs[{positions}[i]];"
        ]
    if controller.horizon is not None:
        lines += [
            f"if (state->step > {controller.horizon}) {{",
            f"    {each_output} NAN;",
            "    return;",
            "}",
        ]
    if len(controller.tapes) == 1:
        lines += _calls(controller.tapes[0], constants)
    else:
        lines.append(f"switch ({constants.name_of(controller.phases)}[state->step % {period}]) {{")
        for phase, tape in enumerate(controller.tapes):
            lines += [f"case {phase}:", *(f"    {call}" for call in _calls(tape, constants)), "    break;"]
        lines.append("}")
    lines.append(f"{each_output} m[{controller.output_rows.start} + i];")
    if controller.horizon is not None:
        lines.append("state->step++;")
    elif period > 1:
        lines.append(f"state->step = (state->step + 1) % {period};")
    return lines


def _calls(tape: Sequence[Instruction], constants: _Constants) -> list[str]:
    calls = []
    for code, *words in tape:
        used = words[: 2 + len(LOOPS[code][0])]
        arguments = (constants.name_of(one) if isinstance(one, np.ndarray) else str(one) for one in used)
        calls.append(f"do_{code.name.lower()}(m, {', '.join(arguments)});")
    return calls


def _commented(text: str) -> str:
    """A user's text, with no character that could end a comment, continue its line or make a trigraph."""
    return re.sub(r"[^\w .,:;+()\[\]-]", lambda match: f"<U+{ord(match[0]):04X}>", text, flags=re.ASCII)
