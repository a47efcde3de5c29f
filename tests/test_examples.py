"""Each example at a tiny size. They run in this process, which saves importing and compiling."""

import csv
import runpy
import sys

import pytest

from programs import ROOT

EXAMPLES = ROOT / "examples"
PLOTTED = (".csv", ".png", ".pdf")
RESULTS = {
    "figure2": [f"figure2{suffix}" for suffix in PLOTTED],
    "figure3": [f"figure3{suffix}" for suffix in PLOTTED],
    "figure4": [f"figure4{suffix}" for suffix in PLOTTED],
    "sionna_umi": [f"sionna_umi{suffix}" for suffix in PLOTTED],
    "cell_throughput": [f"cell_throughput{suffix}" for suffix in PLOTTED],
    "coded_link": [f"coded_link{suffix}" for suffix in PLOTTED],
    "multi_antenna_users": [f"multi_antenna_users{suffix}" for suffix in PLOTTED],
    "three_cells": [f"three_cells{suffix}" for suffix in PLOTTED],
    "learned_feedback": [f"learned_feedback{suffix}" for suffix in PLOTTED],
    "hybrid_array": [f"hybrid_array{suffix}" for suffix in PLOTTED],
    "surface": [f"surface{suffix}" for suffix in PLOTTED],
    "torch_estimator": [f"torch_estimator{suffix}" for suffix in PLOTTED],
    "energy_efficiency": [f"energy_efficiency{suffix}" for suffix in PLOTTED],
    "sensing": [f"sensing{suffix}" for suffix in PLOTTED],
    "guaranteed_rate": [f"guaranteed_rate{suffix}" for suffix in PLOTTED],
    "common_stream": [f"common_stream{suffix}" for suffix in PLOTTED],
    "injection_with_floors": [f"injection_with_floors{suffix}" for suffix in PLOTTED],
    "injection": ["injection.csv"],
    "error_models": ["error_models.csv"],
    "antenna_limits": ["antenna_limits.csv"],
    "quickstart": ["comparison.png", "saved_model/saved_model.pb"],
    "sequential": ["model.keras"],
    "functional": [],
}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("results")


@pytest.fixture
def run(out, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(name, *flags):
        monkeypatch.setattr(sys, "argv", [name, "--tiny", "--out", str(out), *flags])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return capsys.readouterr()

    return run


@pytest.mark.slow
@pytest.mark.parametrize("name", [path.stem for path in sorted(EXAMPLES.glob("*.py"))])
def test_example(name, run, out):
    if name.startswith("torch"):
        pytest.importorskip("torch")
    printed = run(name).out
    assert printed
    assert "nan" not in printed
    for file in RESULTS[name]:
        assert (out / file).stat().st_size
        if file.endswith(".csv"):
            with (out / file).open() as table:
                assert any("seed" in column for column in next(csv.reader(table)))


@pytest.mark.slow
def test_finished_models_are_reused_but_never_under_another_setting(run):
    first, again = run("antenna_limits"), run("antenna_limits")
    assert "Reusing" in again.err
    assert again.out == first.out
    assert "Reusing" not in run("antenna_limits", "--seed", "5").err


def test_quietening_drops_notices_and_keeps_errors(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    from support.quiet import worth_showing

    log = (
        "WARNING: All log messages before absl::InitializeLog() is called are written to STDERR\n"
        "I0000 00:00:1.1 7 cpu_feature_guard.cc:227] This TensorFlow binary is optimized\n"
        "To enable the following instructions: AVX2 FMA, rebuild TensorFlow\n"
        "E0000 00:00:1.2 7 cuda_platform.cc:57] failed call to cuInit: UNKNOWN ERROR (303)\n"
        "=== Source Location Trace: ===\n"
    )
    fault = "E0000 00:00:1.3 7 cuda_platform.cc:57] failed call to cuInit: DRIVER_MISMATCH\nmore\n"
    assert worth_showing(log) == ""
    assert worth_showing("A warning\n" + log + fault + log) == "A warning\n" + fault
