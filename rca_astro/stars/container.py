"""`Stars`: the stamps that a PSF is fitted to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


class Stars:
    """Sky-subtracted stamps of candidate stars."""

    def __init__(
        self,
        stamps: ArrayLike,
        positions: ArrayLike,
        error: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        gain: ArrayLike | None = None,
        coordinates: Mapping[str, ArrayLike] | None = None,
        *,
        flags: ArrayLike | None = None,
        columns: Mapping[str, ArrayLike] | None = None,
        meta: Mapping[str, Any] | None = None,
    ) -> None:
        data = np.array(stamps, dtype=np.float32)
        bad = ~np.isfinite(data) | (data < -1e29)
        if mask is not None:
            bad |= np.asarray(mask, dtype=bool)
        self.error = None
        if error is not None:
            sigma = np.broadcast_to(np.asarray(error, dtype=np.float32), data.shape)
            bad |= ~(np.isfinite(sigma) & (sigma > 0))
            self.error = np.where(bad, np.float32(np.inf), sigma)
        self.stamps = np.where(bad, np.float32(0), data)
        self.mask = bad
        self.positions = np.array(positions, dtype=float)
        self.gain = None if gain is None else np.broadcast_to(np.asarray(gain, float), len(data))
        self.coordinates = {k: np.array(v, dtype=float) for k, v in (coordinates or {}).items()}
        self.flags = np.zeros(len(data), np.int32) if flags is None else np.array(flags, np.int32)
        self.columns = {k: np.array(v) for k, v in (columns or {}).items()}
        self.meta = dict(meta or {})

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, index: Any) -> Stars:
        index = np.atleast_1d(np.arange(len(self))[index])
        return Stars(
            self.stamps[index],
            self.positions[index],
            None if self.error is None else self.error[index],
            self.mask[index],
            None if self.gain is None else self.gain[index],
            {name: values[index] for name, values in self.coordinates.items()},
            flags=self.flags[index],
            columns={name: values[index] for name, values in self.columns.items()},
            meta=self.meta,
        )

    def replace(self, **changes: Any) -> Stars:
        """A copy with some of the constructor's arguments changed."""
        return Stars(**(vars(self) | changes))
