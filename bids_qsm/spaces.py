"""The spaces that --output-spaces names."""

import re
from dataclasses import dataclass

from bids_qsm.errors import UsageError

MNI, FSL_MNI, T1W = "MNI152NLin2009cAsym", "MNI152NLin6Asym", "T1w"
COARSE_MM = 2


@dataclass(frozen=True)
class Space:
    """A space to write maps in: on its own grid, or if it `is_coarse` on one of `COARSE_MM`."""

    name: str
    is_coarse: bool = False

    @classmethod
    def parse(cls, text: str) -> "Space":
        """Read an --output-spaces value, such as T1w or MNI152NLin2009cAsym:res-2."""
        if not (match := re.fullmatch(rf"({MNI}|{FSL_MNI}|{T1W})(:res-0?{COARSE_MM})?", text)):
            remedy = f"Choose from {MNI}, {FSL_MNI} and {T1W}; :res-{COARSE_MM} may follow each."
            raise UsageError("--output-spaces", f"{text!r} is not known", remedy)
        return cls(match[1], bool(match[2]))

    @property
    def entities(self) -> dict[str, str]:
        """The entities that name this space in a file's name."""
        return {"space": self.name} | ({"res": str(COARSE_MM)} if self.is_coarse else {})
