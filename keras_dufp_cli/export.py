"""`keras-dufp export`."""

from argparse import Namespace
from typing import Any

import numpy as np

import keras_dufp as dufp
from keras_dufp.arguments import goals
from keras_dufp.arguments.keywords import DEFAULTS, check_keywords
from keras_dufp.export.formats import check_target, format_of
from keras_dufp_cli.inputs import input_files
from keras_dufp_cli.link import agreed, check_noise, errors_in_flags, given_keywords, with_sites
from keras_dufp_cli.link_flags import flag
from keras_dufp_cli.model_files import load_model

_OPTIONS = ("antennas", "users", "bands", "shared_by_bands", "overwrite")


def run(args: Namespace) -> None:
    format = args.format or format_of(args.out)
    paths = check_target(args.out, format, args.overwrite, input_files(args))
    keywords = given_keywords(args)
    aim = {"effort": args.effort} if args.effort else {}
    aim |= {} if args.gamma == 0.05 else {"gamma": args.gamma}
    if args.model:
        for name in [*keywords, *aim, *(["sites"] if args.sites else [])]:
            raise ValueError(f"{flag(name)} is for the pretrained model; a --model keeps its own")
        model = load_model(args.model)
    else:
        check_noise(args, keywords)
        keywords = _with_arrays(keywords, args)
        with errors_in_flags():
            goals.check_complete(check_keywords(keywords))
        model = dufp.AdaptiveBeamformer.pretrained(**keywords, **aim)
    options = {name: getattr(args, name) for name in _OPTIONS}
    options |= {"jit_compile": not args.no_xla, "check": not args.no_check}
    dufp.export_model(model, args.out, format, **options)
    print(f"Wrote {' and '.join(map(str, paths))} ({format})")


def _with_arrays(keywords: dict[str, Any], args: Namespace) -> dict[str, Any]:
    """Gives a default to each input that was asked for without a file."""
    if args.antennas is None or args.users is None:
        raise ValueError("the pretrained model serves any size, so give --antennas and --users")
    keywords, sites = with_sites(keywords, {"--sites": args.sites})
    if keywords.get("serving") is True:
        if sites == 1 and args.sites is None:
            raise ValueError("--serving needs the number of sites, from --sites or --site-power")
        keywords["serving"] = np.ones((sites, 1), bool)
    if keywords.get("error_covariance") is True:
        keywords["error_covariance"] = DEFAULTS["nmse"] * np.eye(args.antennas)
    if keywords.get("probes") is True:
        lists = [x for x in ("probe_floor", "probe_cap") if np.ndim(keywords.get(x, 0))]
        count = agreed("probes", {flag(name): len(keywords[name]) for name in lists}) or 1
        keywords["probes"] = np.tile(np.eye(args.antennas), (count, 1, 1))
    return keywords
