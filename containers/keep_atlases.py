"""Leave in an image only the atlas files that are used, and fetch the named TemplateFlow ones."""

import os
import sys
from pathlib import Path

from bids_qsm.anatomy.template import DATA_FILES, data_path
from bids_qsm.dataset.labels.atlases import load_atlas
from bids_qsm.errors import BidsQsmError

DEFAULT_ATLASES = ("MASSP20", "HOSPA")


def remove_unused_package_files() -> None:
    """Their licences lie in their dist-info folders, and their data's terms in a README."""
    used = {data_path(name): Path(relative) for name, relative in DATA_FILES.items()}
    for package in {path.parents[len(relative.parts) - 2] for path, relative in used.items()}:
        for path in sorted(package.rglob("*"), reverse=True):
            if path.is_file() and path not in used and path.name != "README.md":
                path.unlink()
            elif path.is_dir() and not any(path.iterdir()):
                path.rmdir()


def fetch_atlases(names: list[str]) -> None:
    """Loading fetches an atlas. Only those that the user named can fail the build."""
    optional = DEFAULT_ATLASES if "default" in names else ()
    for atlas in dict.fromkeys(("DGM", *optional, *[name for name in names if name != "default"])):
        try:
            load_atlas(atlas)
        except BidsQsmError as error:
            if atlas not in optional or atlas in names:
                sys.exit(str(error))
            print(f"Warning: the image will lack {atlas}. {error}", file=sys.stderr)


if __name__ == "__main__":
    remove_unused_package_files()
    Path(os.environ["TEMPLATEFLOW_HOME"]).mkdir(exist_ok=True)
    fetch_atlases(sys.argv[1:])
