from pathlib import Path

from setuptools import find_packages, setup

# CI tests each lower bound on the oldest Python, and the newest that these allow on the newest.
EXTRAS = {
    "onnx": ["tf2onnx>=1.17.0,<1.18", "onnx>=1.19.1,<2", "onnxruntime>=1.26.0,<2"],
    "litert": ["ai-edge-litert>=2.1.0,<3"],
    "sionna": ["sionna-no-rt>=1.2.2,<2"],
}
EXTRAS["test"] = [
    *(package for packages in EXTRAS.values() for package in packages),
    "cvxpy",
    "hypothesis",
    "pandas",
    "pytest",
]
EXTRAS["torch"] = ["torch>=2.13.0,<3"]
EXTRAS["lint"] = ["import-linter", "mypy", "ruff"]
# Of one release, pip takes the CPU build if an index has it. The CUDA build has several GB.
EXTRAS["dev"] = [*EXTRAS["test"], *EXTRAS["lint"], "torch==2.13.0"]

setup(
    name="keras-dufp",
    version="0.1.0",
    description="Differentiable optimisation layers for robust downlink beamforming",
    long_description=Path(__file__).with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license_expression="MIT",
    python_requires=">=3.11,<3.15",
    packages=find_packages(include=["keras_dufp", "keras_dufp.*", "keras_dufp_cli"]),
    package_data={
        "keras_dufp": ["py.typed"],
        "keras_dufp.export.c": ["runtime/*.h"],
        "keras_dufp.solvers": ["*.npz"],
    },
    install_requires=[
        "h5py>=3.11.0,<4",
        "keras>=3.15.0,<3.17",
        "matplotlib>=3.10.7,<4",
        # TensorFlow does not import beside NumPy 2.6.
        "numpy>=2.2.0,<2.6",
        "scipy>=1.15.0,<2",
        # tensorflow-probability imports distutils, which since Python 3.12 only setuptools has.
        'setuptools; python_version >= "3.12"',
        "tensorflow>=2.20.0,<2.23",
        "tensorflow-probability[tf]>=0.25.0,<0.26",
        "tqdm>=4.66.3,<5",
    ],
    extras_require=EXTRAS,
    entry_points={"console_scripts": ["keras-dufp = keras_dufp_cli.main:main"]},
)
