"""Numbered training and validation volumes, made once and then read from a cache."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bids_qsm.dataset.names import NIFTI_EXTENSIONS
from bids_qsm.errors import MissingInputError
from bids_qsm.files import sha256_of
from bids_qsm.training.examples import Example, head_example, shapes_example
from bids_qsm.training.own_data import content_key, find_maps, own_example
from bids_qsm.training.recipe import Recipe

logger = logging.getLogger(__name__)

VALIDATION_SEED = 1_000_000
PLAIN_EVERY = 4
# Raised whenever the simulator or a volume's content changes, so that no stale cache is read.
CACHE_VERSION = 7


def _find_label_maps(recipe: Recipe, given: Path | None) -> list[Path]:
    """The shipped recipes must run without their label maps, which we do not distribute."""
    folder = given or (recipe.data.anatomy and Path(recipe.data.anatomy))
    if not folder:
        return []
    maps = [p for p in sorted(folder.glob("[!.]*")) if p.name.endswith(NIFTI_EXTENSIONS)]
    remedy = "Give their folder with --anatomy; docs/training.md says where to get them."
    if given and not maps:
        raise MissingInputError(folder, "it holds no label map", remedy)
    if not maps:
        logger.warning(
            "%s holds no label maps, so all heads are the template's. %s", folder, remedy
        )
    return maps


class Volumes:
    """A simulated volume follows from the seed and its number, so recipes can share one cache.

    Of the user's own maps the last are held out, a fifth at most. A single map is trained on, and
    validated against simulated volumes.
    """

    def __init__(
        self, recipe: Recipe, cache: Path, own_data: Path | None = None, anatomy: Path | None = None
    ) -> None:
        self._recipe, self._cache = recipe, cache
        maps = find_maps(own_data) if own_data else []
        self._label_maps = [] if maps else _find_label_maps(recipe, anatomy)
        checksums = "".join(map(sha256_of, self._label_maps))
        self.anatomy_key = hashlib.sha256(checksums.encode()).hexdigest()[:8] if checksums else None
        held_out = min(recipe.data.validation_volumes, max(len(maps) // 5, len(maps) > 1))
        self._own, self._own_held_out = maps[: len(maps) - held_out], maps[len(maps) - held_out :]
        self.count = len(self._own) or recipe.data.volumes
        self.own_keys = {path: content_key(path) for path in maps}

    def _cached(self, name: str, make: Callable[[], Example]) -> Example:
        path = self._cache / f"v{CACHE_VERSION}-{name}.safetensors"
        if not path.exists():
            logger.info("Making the volume %s.", path)
            make().save(path)
        return Example.load(path)

    def _simulated(self, seed: int, index: int) -> Example:
        rng = np.random.default_rng([seed, index])
        if self._recipe.data.source == "shapes":
            return self._cached(f"shapes-{seed}-{index}", lambda: shapes_example(rng))
        return self._cached(
            f"heads-{self.anatomy_key or 'template'}-{seed}-{index}",
            lambda: head_example(
                rng, self._label_maps, plain=index % PLAIN_EVERY == PLAIN_EVERY - 1
            ),
        )

    def _read(self, path: Path) -> Example:
        key, seed = self.own_keys[path], self._recipe.seed
        return self._cached(
            f"own-{seed}-{key}",
            lambda: own_example(np.random.default_rng([seed, int(key, 16)]), path),
        )

    def training(self, index: int) -> Example:
        """The training volume of this index, which is below `count`."""
        return (
            self._read(self._own[index]) if self._own else self._simulated(self._recipe.seed, index)
        )

    def validation(self) -> list[Example]:
        """Volumes that training never sees."""
        seed, count = VALIDATION_SEED + self._recipe.seed, self._recipe.data.validation_volumes
        return [*map(self._read, self._own_held_out)] or [
            self._simulated(seed, index) for index in range(count)
        ]
