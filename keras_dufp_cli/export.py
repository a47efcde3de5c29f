"""`keras-dufp export`."""

from argparse import Namespace

import keras_dufp as dufp
from keras_dufp.export import format_of
from keras_dufp.files import check_output
from keras_dufp_cli.model_files import load_model


def run(args: Namespace) -> None:
    format = args.format or format_of(args.out)
    inputs = filter(None, [args.model])
    check_output(
        args.out, inputs=inputs, overwrite=args.overwrite, directory=format == "saved_model"
    )
    model = load_model(args.model) if args.model else dufp.AdaptiveBeamformer.pretrained()
    options = {"antennas": args.antennas, "users": args.users, "jit_compile": not args.no_xla}
    dufp.export_model(model, args.out, format, overwrite=args.overwrite, **options)
    print(f"Wrote {args.out} ({format})")
