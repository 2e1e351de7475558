"""Following lesions or foci over a person's visits, once all lie in one world."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bids_qsm.findings import ENLARGED, GONE, MERGED, NEW, RETURNED, SHRUNK, STABLE

# Outlines, and their alignment, are good to about this. So nearer voxels overlap.
TOUCH_MM = 2.0
# A mere neighbour has less than this share of its voxels so near.
LEAST_SHARE = 0.3
# A smaller change of the radius of a ball as large is within an outline's error.
LEAST_CHANGE_MM = 1.0


@dataclass(frozen=True)
class Body:
    """One lesion or focus in one scan, with its voxels' positions as (voxel, 3)."""

    points_mm: np.ndarray
    volume_mm3: float
    kind: str | None = None


@dataclass(frozen=True)
class Sighting:
    """All that one scan shows. It `covers` the places where it could have shown something."""

    bodies: Sequence[Body]
    covers: Callable[[np.ndarray], bool]


@dataclass(frozen=True)
class Fate:
    """What became of a body. One that the scan lacks has the place where it was last seen."""

    identity: int
    change: str | None
    merged_into: int | None = None
    last_mm: np.ndarray | None = None


def _best_matches(bodies: Mapping[int, Body], others: Mapping[int, Body]) -> dict[int, int]:
    """For each body that lies largely on the others, the one that it overlaps most, if alike."""
    if not others:
        return {}
    tree = KDTree(np.concatenate([other.points_mm for other in others.values()]))
    owners = np.repeat(list(others), [len(other.points_mm) for other in others.values()])
    matches = {}
    for key, body in bodies.items():
        away_mm, nearest = tree.query(body.points_mm, distance_upper_bound=TOUCH_MM)
        if (is_near := np.isfinite(away_mm)).mean() >= LEAST_SHARE:
            matches[key] = int(np.bincount(owners[nearest[is_near]]).argmax())
    return {key: other for key, other in matches.items() if bodies[key].kind == others[other].kind}


def _change(before_mm3: float, now_mm3: float) -> str:
    before_mm, now_mm = (math.cbrt(3 * mm3 / (4 * math.pi)) for mm3 in (before_mm3, now_mm3))
    if abs(now_mm - before_mm) < LEAST_CHANGE_MM:
        return STABLE
    return ENLARGED if now_mm > before_mm else SHRUNK


class Tracker:
    """Takes a person's visits in their order."""

    def __init__(self) -> None:
        # By identity: each body as it was last seen by itself, and the last visit's volumes.
        self._known: dict[int, Body] = {}
        self._before_mm3: dict[int, float] = {}
        self._earlier: Sequence[Sighting] = ()
        self._merged_into: dict[int, int] = {}
        self._count_before = 0

    def _identities(self, bodies: dict[int, Body], heirs: dict[int, int]) -> dict[int, int]:
        """A body takes the identity of the largest that has come to lie in it, or a new one."""
        identities, count = dict[int, int](), len(self._known)
        for place in bodies:
            parents = [identity for identity, heir in heirs.items() if heir == place]
            count += not parents
            identities[place] = max(
                parents, key=lambda i: self._before_mm3.get(i, 0), default=count
            )
        return identities

    def _fates(self, sighting: Sighting, now_mm3: dict[int, float]) -> list[Fate]:
        bodies, before = dict(enumerate(sighting.bodies)), self._before_mm3
        heirs = {i: place for place, i in _best_matches(bodies, self._known).items()}
        heirs |= _best_matches(self._known, bodies)
        identities = self._identities(bodies, heirs)
        origins = _best_matches(bodies, {i: self._known[i] for i in before})
        # The pieces of one that has split are judged together, as are those that have merged.
        heads = {place: heirs.get(origins.get(place, 0), place) for place in bodies}
        heads |= {heir: heir for identity, heir in heirs.items() if identity in before}
        for identity, host in self._merged_into.items():
            if identity in heirs and host in heirs:
                heads[heirs[identity]] = heads[heirs[host]]
        fates = []
        for place, body in bodies.items():
            family = [bodies[one].volume_mm3 for one in bodies if heads[one] == heads[place]]
            parents = [
                mm3 for i, mm3 in before.items() if heads.get(heirs.get(i, -1)) == heads[place]
            ]
            is_new = any(scan.covers(body.points_mm.mean(0)) for scan in self._earlier)
            change = (
                (RETURNED if identities[place] <= self._count_before else NEW) if is_new else None
            )
            change = _change(sum(parents), sum(family)) if parents else change
            fates.append(Fate(identities[place], change))
        for identity, body in self._known.items():
            last_mm = body.points_mm.mean(0)
            if identity in before and identity in heirs and identity not in identities.values():
                fates.append(Fate(identity, MERGED, identities[heirs[identity]], last_mm))
                now_mm3[identity] = 0
            elif identity in before and identity not in heirs and sighting.covers(last_mm):
                fates.append(Fate(identity, GONE, None, last_mm))
        hosts = {fate.merged_into for fate in fates}
        for place, identity in identities.items():
            now_mm3[identity] = bodies[place].volume_mm3
            if identity not in hosts:
                self._known[identity] = bodies[place]
        return fates

    def visit(self, sightings: Sequence[Sighting]) -> list[list[Fate]]:
        """Match the scans of one visit with all that came before, by their overlap.

        Args:
            sightings: One for each of the visit's scans.

        Returns:
            For each, the fates of its bodies in their order, and then of those that it lacks.
        """
        now_mm3: dict[int, float] = {}
        fates = [self._fates(sighting, now_mm3) for sighting in sightings]
        self._before_mm3, self._earlier = now_mm3, sightings
        self._count_before = len(self._known)
        self._merged_into = {
            f.identity: f.merged_into for own in fates for f in own if f.merged_into
        }
        return fates
