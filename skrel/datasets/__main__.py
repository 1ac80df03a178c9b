"""Fill a folder with every public table that skrel can rebuild."""

import argparse
import sys

from skrel.datasets._cache import data_folder, fetch
from skrel.datasets._recipes import RECIPES


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m skrel.datasets", description=__doc__)
    parser.add_argument("folder", nargs="?", help="by default $SKREL_DATA, or else ~/skrel_data")
    folder = data_folder(parser.parse_args(arguments).folder)
    failures = 0
    for recipe in RECIPES.values():
        try:
            fetch(recipe, folder, download_if_missing=True)
        except OSError as error:
            # One lost source should not cost the others.
            failures += 1
            print(error, file=sys.stderr)
        else:
            print(recipe.file)
    print(f"{len(RECIPES) - failures} of {len(RECIPES)} tables are in {folder}.")
    print("The dated fleets and the other large tables have no recipe: see docs/datasets.md.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
