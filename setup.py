from pathlib import Path

from setuptools import find_packages, setup

EXTRAS = {
    "onnx": ["tf2onnx>=1.17", "onnx", "onnxruntime"],
    "litert": ["ai-edge-litert>=2"],
    "sionna": ["sionna-no-rt>=1.2,<2"],
}
EXTRAS["test"] = [
    *(package for packages in EXTRAS.values() for package in packages),
    "cvxpy",
    "hypothesis",
    "pandas",
    "pytest",
    "pytest-xdist",
    # Of one release, pip takes the CPU build if an index has it. The CUDA build has several GB.
    "torch==2.13.0",
]
EXTRAS["torch"] = ["torch>=2.9"]
EXTRAS["dev"] = [*EXTRAS["test"], "import-linter", "mypy", "ruff"]

setup(
    name="keras-dufp",
    version="0.1.0",
    description="Differentiable optimisation layers for robust downlink beamforming",
    long_description=Path(__file__).with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license_expression="MIT",
    python_requires=">=3.11",
    packages=find_packages(include=["keras_dufp", "keras_dufp.*", "keras_dufp_cli"]),
    package_data={
        "keras_dufp": ["py.typed"],
        "keras_dufp.export.c": ["runtime/*.h"],
        "keras_dufp.solvers": ["*.npz"],
    },
    install_requires=[
        "h5py>=3.11",
        "keras>=3.10,<4",
        "matplotlib>=3.8",
        "numpy>=2",
        "scipy>=1.13",
        # tensorflow-probability imports distutils, which since Python 3.12 only setuptools has.
        'setuptools>=68; python_version >= "3.12"',
        "tensorflow>=2.19.1",
        "tensorflow-probability[tf]>=0.25",
        "tqdm",
    ],
    extras_require=EXTRAS,
    entry_points={"console_scripts": ["keras-dufp = keras_dufp_cli.main:main"]},
)
