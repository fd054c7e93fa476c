"""What a compiled program launches, read from its text."""

import re

import numpy as np

LAUNCHED = {"fusion", "custom-call", "copy", "sort", "dot"}


def kernels_and_waits(compiled):
    return _count(_computations(compiled.as_text())).tolist()


def _computations(text):
    """The lines of each computation in a compiled program, by name."""
    found = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    return {"entry" if entry else name: body.splitlines() for entry, name, body in found}


def _count(program, name="entry"):
    """Kernels and waits in one pass. Each condition, and each turn of an open loop, is a wait.

    A loop of unknown length counts for one turn, and a condition for its dearest branch.
    """
    total = np.zeros(2, int)
    for line in program[name]:
        operation = re.search(r"[\]})] ([a-z-]+)\(", line)[1]
        if operation == "while":
            turn = sum(
                _count(program, n) for n in re.findall(r"(?:body|condition)=%([\w.-]+)", line)
            )
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            total += turn * int(known[1]) if known else turn + np.array([0, 1])
        elif operation == "conditional":
            branches = re.findall(r"%([\w.-]+)", line[line.index("_computation") :])
            each = [_count(program, branch) for branch in branches if branch in program]
            total += np.max(each, 0) + np.array([0, 1])
        elif operation == "call":
            total += _count(program, re.search(r"to_apply=%([\w.-]+)", line)[1])
        else:
            total[0] += operation in LAUNCHED
    return total
