"""Print the Boutiques descriptor of `bids-qsm`, made from its argument parser."""

import argparse
import json
from typing import Any

from bids_qsm.cli.parser import build_parser
from bids_qsm.release import __version__
from bids_qsm.settings import INPUT_PATHS

# Paths that must exist before the run; the output folder is only a name.
INPUT_FILES = ("bids_dir", *INPUT_PATHS)


def _input(action: argparse.Action) -> dict[str, Any]:
    kind = "Number" if action.type in (int, float) else "String"
    entry = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": action.help,
        "type": "Flag" if action.nargs == 0 else "File" if action.dest in INPUT_FILES else kind,
        "value-key": f"[{action.dest.upper()}]",
        "optional": bool(action.option_strings),
    }
    where_they_apply = {
        "command-line-flag": next((n for n in action.option_strings if n[:2] == "--"), None),
        "value-choices": list(action.choices or ()),
        "list": action.nargs not in (None, 0),
        "integer": action.type is int,
    }
    return entry | {key: value for key, value in where_they_apply.items() if value}


def describe() -> dict[str, Any]:
    """The descriptor."""
    parser = build_parser()
    inputs = [_input(action) for action in parser._actions if action.default != argparse.SUPPRESS]
    return {
        "name": parser.prog,
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": parser.description,
        "command-line": " ".join([parser.prog, *[entry["value-key"] for entry in inputs]]),
        "container-image": {"type": "docker", "image": parser.prog, "entrypoint": True},
        "inputs": inputs,
        "output-files": [
            {"id": "derivatives", "name": "derivatives", "path-template": "[OUTPUT_DIR]"}
        ],
        "tags": {"domain": ["neuroimaging", "mri"], "application-type": "bids"},
    }


if __name__ == "__main__":
    print(json.dumps(describe(), indent=2))
