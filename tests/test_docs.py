"""Runs the code and the `keras-dufp` commands of each page, in order, in a scratch folder.

A block marked `py` gets a process of its own. One of C is compiled against what the page exported.
"""

import re
import runpy
import shlex
import shutil
import subprocess

import numpy as np
import pytest
import scipy.io

import keras_dufp as dufp
from keras_dufp_cli.main import main
from programs import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|py|c|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)#:]*)(?:#([^)]+))?\)")
H = dufp.channels.rayleigh(64, 4, 4, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("h.mat", {"H": 1e-6 * H.T})
    np.save("h.npy", H)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "page"}
    if "```c\n" in text and not shutil.which("cc"):
        pytest.skip("no C compiler")
    if "```python\nimport torch" in text:
        pytest.importorskip("torch")
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "py" and "import torch\nfrom sionna" in code:
            continue  # Sionna 2 has an environment of its own, where `test_sionna2` runs this.
        elif language == "py":
            run_python("-c", code, env=dict.fromkeys(("HOME", "USERPROFILE"), str(tmp_path)))
        elif language == "c":
            command = ["cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-I.", "-c", "-xc", "-"]
            subprocess.run(command, input=code, text=True, check=True)
        else:
            run_commands(code)


def run_commands(code):
    for line in code.replace("\\\n", " ").splitlines():
        if line.startswith("keras-dufp "):
            arguments = shlex.split(line, comments=True)[1:]
            brief = ["--batches", "2"] if arguments[0] == "train" else []
            assert main(arguments + brief) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_to_files_and_headings(page):
    for file, anchor in LINK.findall(page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]
            assert anchor in anchors, f"{file}#{anchor}"


def test_the_api_reference_is_current(capsys):
    runpy.run_path(str(ROOT / "scripts/api_reference.py"), run_name="__main__")
    assert capsys.readouterr().out == (ROOT / "docs/api.md").read_text(encoding="utf-8")
