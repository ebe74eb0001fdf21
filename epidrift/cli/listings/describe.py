"""`epidrift describe`: one model's equations and what follows from them."""

import argparse

from epidrift.cli import options, output

_JSON_ATTRIBUTES = (
    "name states sources initial parameters outputs t_start t_end origin calculus noise_class"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    from epidrift.cli.loading import load_model

    model = load_model(arguments)
    if arguments.json:
        attributes = {name: getattr(model, name) for name in _JSON_ATTRIBUTES.split()}
        print(output.json_text(attributes | {"description": model.describe()}))
    else:
        print(model.describe())
