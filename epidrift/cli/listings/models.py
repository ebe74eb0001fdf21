"""`epidrift models`: the catalogue, as a table."""

import argparse

from epidrift.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    import pandas as pd

    from epidrift.models.catalog import catalog
    from epidrift.reports.terminal import table_text

    table = pd.DataFrame(catalog.summaries().items(), columns=["model", "summary"])
    print(output.json_text(table) if arguments.json else table_text(table))
