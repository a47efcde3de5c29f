"""The command line of the examples."""

import argparse
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Settings:
    """The defaults are the paper's setting."""

    antennas: int = 4
    users: int = 4
    power: float = 10.0
    noise: float = 1.0
    gamma: float = 0.05
    layers: int = 6
    batches: int = 8000
    batch_size: int = 64
    learning_rate: float = 1e-3
    training_draws: int = 1000
    test_channels: int = 3200
    test_draws: int = 1000
    training_seed: int = 0
    test_seed: int = 1
    draw_seed: int = 2


SCALES = {
    "full": Settings(),
    "quick": Settings(batches=800, learning_rate=1e-2, training_draws=200),
    "tiny": Settings(layers=2, batches=4, training_draws=20, test_channels=128, test_draws=100),
}


@dataclass(frozen=True)
class Options:
    scale: str
    settings: Settings
    out: Path


def parse_options(description: str | None) -> Options:
    parser = argparse.ArgumentParser(description=description)
    scale = parser.add_mutually_exclusive_group()
    for name, text in {"quick": "a few minutes", "tiny": "only shows that it runs"}.items():
        scale.add_argument(f"--{name}", dest="scale", action="store_const", const=name, help=text)
    parser.add_argument("--seed", type=int, default=0, help="of training (default: 0)")
    parser.add_argument(
        "--out", type=Path, help="the folder to write or replace results in (results/SCALE)"
    )
    args = parser.parse_args()
    name = args.scale or "full"
    out = args.out or Path("results", name)
    try:
        (out / "models").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {out}: {error.strerror}")
    return Options(name, Settings(**vars(SCALES[name]) | {"training_seed": args.seed}), out)
