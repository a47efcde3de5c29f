"""A small library stands in for Triton's: it too has a symbol that is already loaded."""

import ctypes
import importlib
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from unittest import mock

import pytest
import tensorflow as tf

from keras_dufp.arguments import triton_guard

HEADERS = Path(sysconfig.get_path("include"))
SOURCE = """
#include <Python.h>
int dufp_test_llvm(void) { return RELEASE; }
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "libtriton"};
PyMODINIT_FUNC PyInit_libtriton(void) {
  PyObject *made = PyModule_Create(&module);
  PyModule_AddIntConstant(made, "llvm", dufp_test_llvm());
  return made;
}
"""


@pytest.mark.skipif(
    not (hasattr(os, "RTLD_DEEPBIND") and shutil.which("gcc") and (HEADERS / "Python.h").exists()),
    reason="needs glibc, GCC and Python's headers",
)
@pytest.mark.parametrize(("version", "llvm"), [("2.20.0", 2), ("2.22.0", 1)])
def test_triton_keeps_its_own_symbols_beside_an_older_tensorflow(
    version, llvm, tmp_path, monkeypatch
):
    (tmp_path / "triton/_C").mkdir(parents=True)
    (tmp_path / "triton/__init__.py").touch()
    compiler = ["gcc", "-shared", "-fPIC", f"-I{HEADERS}", "-xc", "-"]
    for release, file in enumerate(["tensorflow_llvm.so", "triton/_C/libtriton.so"], 1):
        command = [*compiler, f"-DRELEASE={release}", "-o", tmp_path / file]
        subprocess.run(command, input=SOURCE, text=True, check=True)
    ctypes.CDLL(tmp_path / "tensorflow_llvm.so", os.RTLD_GLOBAL)

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(tf, "__version__", version)
    others = [x for x in sys.meta_path if type(x).__module__ != triton_guard.__name__]
    monkeypatch.setattr(sys, "meta_path", others)
    triton_guard.install()
    with mock.patch.dict(sys.modules):
        for name in ("triton", "triton._C", "triton._C.libtriton"):
            sys.modules.pop(name, None)
        assert importlib.import_module("triton._C.libtriton").llvm == llvm
