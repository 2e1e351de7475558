"""TemplateFlow's atlases: which image and table belong together, and fetching them."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path

from platformdirs import user_cache_dir

from bids_qsm.anatomy.template import SPACE
from bids_qsm.dataset.names import NIFTI_EXTENSIONS, BidsFile, list_files
from bids_qsm.errors import MissingInputError

logger = logging.getLogger(__name__)

HARVARD_OXFORD = ("HOSPA", "HOCPA", "HOCPAL")
HARVARD_OXFORD_VARIANT = "th25"
# HOCPAL's own table counts from 0 and lacks half its rows, so its names come from HOCPA's.
TABLES = {"HOCPAL": "HOCPA"}


@dataclass(frozen=True)
class AtlasFiles:
    """An image, which may not have been fetched yet, and the table that names its labels."""

    image: BidsFile
    table: Path

    @property
    def variant(self) -> str | None:
        """Such as a threshold, or a number of parcels."""
        return self.image.entities.get("desc")


def templateflow_home() -> Path:
    """TemplateFlow's folder of downloads, as its own client finds it."""
    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_dir("templateflow")).absolute()


def _is_fetched(path: Path) -> bool:
    """TemplateFlow keeps an empty file in place of each one that it has not fetched."""
    return path.is_file() and path.stat().st_size > 0


def _listed(folder: Path, extensions: tuple[str, ...]) -> list[BidsFile]:
    files = list_files(folder, extensions)
    return [file for file in files if file.suffix == "dseg" and "atlas" in file.entities]


def cached_atlases() -> list[str]:
    """The TemplateFlow atlases that can be used offline, named as --atlas takes them."""
    images = _listed(templateflow_home() / f"tpl-{SPACE}", NIFTI_EXTENSIONS)
    names = (
        filter(None, map(f.entities.get, ("atlas", "desc"))) for f in images if _is_fetched(f.path)
    )
    return sorted(set(map(":".join, names)))


def _table_of(image: BidsFile) -> Path | None:
    """One of the same variant, or of none. It may be another template's, as HOSPA's is."""
    home, name = templateflow_home(), image.entities["atlas"]
    for folder in (home / f"tpl-{SPACE}", *sorted(home.glob("tpl-MNI*"))):
        tables = {
            table.entities.get("desc"): table.path
            for table in _listed(folder, (".tsv",))
            if table.entities["atlas"] == TABLES.get(name, name) and _is_fetched(table.path)
        }
        if path := tables.get(image.entities.get("desc"), tables.get(None)):
            return path
    return None


def _known(name: str) -> list[AtlasFiles]:
    """Every image of an atlas that has a table, the finest first."""
    images = _listed(templateflow_home() / f"tpl-{SPACE}", NIFTI_EXTENSIONS)
    images.sort(key=lambda file: (file.entities.get("res", ""), file.path.name))
    pairs = ((image, _table_of(image)) for image in images if image.entities["atlas"] == name)
    return [AtlasFiles(image, table) for image, table in pairs if table]


def _usual_variant(name: str, known: list[AtlasFiles]) -> str | None:
    """It never depends on what happens to have been fetched."""
    if name in HARVARD_OXFORD:
        return HARVARD_OXFORD_VARIANT
    return min((files.variant for files in known), key=lambda text: text or "", default=None)


def _ready(name: str, variant: str | None) -> AtlasFiles | None:
    known = _known(name)
    wanted = variant or _usual_variant(name, known)
    return next((f for f in known if f.variant == wanted and _is_fetched(f.image.path)), None)


def fetch_from_templateflow(name: str, variant: str | None) -> None:
    """Download an atlas, after adding what an older client's cache does not list."""
    # Imported late: it writes to its cache on import.
    from templateflow import TemplateFlowClient

    client = TemplateFlowClient(root=templateflow_home())
    client.cache.update(local=True, overwrite=False, silent=True)
    known = _known(name)
    wanted = variant or _usual_variant(name, known)
    if any(files.variant == wanted for files in known):
        client.get(SPACE, atlas=name, desc=wanted, suffix="dseg", resolution=1)


def find_atlas(name: str, variant: str | None) -> AtlasFiles:
    """The atlas's files in the cache, fetched if need be."""
    subject, failure = f"--atlas {':'.join(filter(None, (name, variant)))}", None
    if _ready(name, variant) is None:
        try:
            fetch_from_templateflow(name, variant)
        except Exception as error:  # The client passes on whatever its HTTP library raises.
            failure = type(error).__name__
    variants = sorted({files.variant for files in _known(name) if files.variant})
    if files := _ready(name, variant):
        if not variant and name not in HARVARD_OXFORD and files.variant and len(variants) > 1:
            message = "%s has variants, and %s is used. Choose one as %s:VARIANT, from %s."
            logger.warning(message, name, files.variant, name, ", ".join(variants))
        return files
    if variant and variants and variant not in variants:
        raise MissingInputError(subject, "no such variant", f"Choose from {', '.join(variants)}.")
    cause = f"TemplateFlow has no such atlas, with a table, for {SPACE}"
    if failure:
        cause = f"it is not in {templateflow_home()} and could not be fetched ({failure})"
    remedy = (
        "Check the name, or set TEMPLATEFLOW_HOME to a folder that holds the atlas;"
        " docs/regions.md shows how."
    )
    raise MissingInputError(subject, cause, remedy)
