"""`epidrift models`: the catalogue, as a table."""

import argparse

from epidrift.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    import pandas as pd

    from epidrift.models.catalog import catalog

    table = pd.DataFrame(catalog.summaries().items(), columns=["model", "summary"])
    return output.print_table(table, arguments)
