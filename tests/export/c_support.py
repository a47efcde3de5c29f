"""Builds and runs a C export as a program would, knowing only its header."""

import re
import shutil
import subprocess

import numpy as np
import pytest

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITISED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")

# Each array is a block of its own, so that the sanitiser sees a step past its end. The workspace
# is at an odd address, and full of NaN.
_MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "{stem}.h"

int main(int argc, char **argv)
{{
    const size_t n = atoi(argv[argc - 1]), sizes[] = {{{sizes}}}, bytes = {stem}_workspace_bytes();
    float *arrays[{count}];
    for (int i = 0; i < {count}; i++) {{
        arrays[i] = malloc(4 * n * sizes[i]);
        if (i < {inputs} && fread(arrays[i], 4 * sizes[i], n, stdin) != n)
            exit(1);
    }}
    char *workspace = memset(malloc(bytes + 1), 255, bytes + 1);
    const {stem}_inputs in = {{{given}}};
    const float status = {stem}(n, &in, {taken}, workspace + 1);
    fwrite(&status, 4, 1, stdout);
    for (int i = 0; i < {count}; i++) {{
        fwrite(arrays[i], 4 * sizes[i], i < {inputs} ? 0 : n, stdout);
        free(arrays[i]);
    }}
    free(workspace);
    return 0;
}}
"""


def build(compiler, *arguments, cwd):
    if not shutil.which(compiler):
        pytest.skip(f"no {compiler}")
    command = [compiler, *STRICT, *map(str, arguments), "-lm", "-o", "program"]
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    if "libclang_rt" in result.stderr:
        pytest.skip("Clang's sanitisers are not installed")
    assert result.returncode == 0, result.stderr[-3000:]
    return cwd / "program"


def program(source, compiler="cc", flags=("-O1", "-march=native")):
    """A function from the named inputs to the return value and the named outputs."""
    header = source.with_suffix(".h").read_text()
    shape = r"(Real|Complex) \[n\]([\[\]\d]*)\."
    inputs = {x: (kind, axes) for kind, axes, x in re.findall(rf"{shape}.*\n.*\*(\w+);", header)}
    outputs = {x: (kind, axes) for x, kind, axes in re.findall(rf"(\w+): {shape}", header)}
    forms = {
        name: (tuple(map(int, re.findall(r"\d+", axes))), "f4" if kind == "Real" else "c8")
        for name, (kind, axes) in (inputs | outputs).items()
    }
    arrays = [f"arrays[{i}]" for i in range(len(forms))]
    main = _MAIN.format(
        stem=source.stem,
        sizes=", ".join(re.findall(r"#define (\w+_FLOATS)", header)),
        count=len(forms),
        inputs=len(inputs),
        given=", ".join(arrays[: len(inputs)]),
        taken=", ".join(arrays[len(inputs) :]),
    )
    (source.parent / "main.c").write_text(main)
    executable = build(compiler, *flags, "main.c", source, cwd=source.parent)

    def run(**values):
        n = len(values[next(iter(inputs))])
        data = [np.broadcast_to(values[x], (n, *forms[x][0])).astype(forms[x][1]) for x in inputs]
        feed = b"".join(x.tobytes() for x in data)
        result = subprocess.run([executable, str(n)], input=feed, capture_output=True, timeout=60)
        assert result.returncode == 0, result.stderr.decode()[:3000]
        record = np.dtype(
            [("status", "f4"), *((x, forms[x][1], (n, *forms[x][0])) for x in outputs)]
        )
        found = np.frombuffer(result.stdout, record)[0]
        return int(found["status"]), {name: found[name] for name in outputs}

    return run


def assert_same_beams(V, expected, tolerance=1e-3):
    errors, norms = (
        np.linalg.norm(x.reshape(len(x), -1), axis=1) for x in (V - expected, expected)
    )
    assert (errors <= tolerance * norms).all(), (errors / norms).max()
