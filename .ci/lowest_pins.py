"""Print the lowest version of each requirement that pyproject.toml allows, as a pin for pip."""

import re
import sys
import tomllib
from pathlib import Path

# An old torch takes gigabytes, and a new one needs a later SymPy than our lowest.
LEFT_OUT = ("torchsde", "all", "dev")


def lowest(requirement: str) -> str:
    if not re.fullmatch(r"[\w.-]+>=[\d.]+", requirement):
        sys.exit(f"pyproject.toml has {requirement!r}. Write it as name>=version, to be tested.")
    return requirement.replace(">=", "==")


if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    extras = [
        each for name, each in project["optional-dependencies"].items() if name not in LEFT_OUT
    ]
    for group in (project["dependencies"], *extras):
        print(*map(lowest, group), sep="\n")
