"""The segments of time that a likelihood steps through."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epinfer._errors import ArgumentError
from epinfer.data.series import Series
from epinfer.synthetic.course import Course


@dataclass(frozen=True)
class Timeline:
    """Segment k runs from `edges[k]` to `edges[k + 1]`. Only the first can have no length.

    `row_segments` has the segment that ends at each row. `resets` marks the segments at whose end
    the counting of events starts again.
    """

    edges: np.ndarray
    row_segments: np.ndarray
    resets: np.ndarray

    @property
    def start(self) -> float:
        return float(self.edges[0])

    def split_by(self, course: Course) -> "Timeline":
        """The same, with a segment boundary wherever a value jumps or bends."""
        edges = course.edges(self.edges)
        ends = np.searchsorted(edges, self.edges[1:], side="right") - 2
        return Timeline(edges, ends[self.row_segments], np.isin(np.arange(len(edges) - 1), ends))


def usual_spacing(series: Series) -> float:
    return float(np.median(np.diff(series.times))) if len(series.times) > 1 else 1.0


def timeline_of(series: Series, start: Any) -> Timeline:
    """The first row counts the events of one interval, however long ago the start was."""
    times = series.times
    opening = times[0] - (times[1] - times[0] if len(times) > 1 else 1.0)
    first = opening if start is None else series.to_time(start)
    if first > times[0]:
        raise ArgumentError(
            f"The start, {start}, is after the data's {series.where(0)}. The start is the time of "
            "the initial state: move it, or drop the earlier rows."
        )
    # A single row has no interval but the one since the start.
    leads = first < opening - 1e-9 * (times[0] - opening) and len(times) > 1
    edges = np.concatenate([[first, opening] if leads else [first], times])
    return Timeline(edges, np.arange(len(times)) + leads, np.ones(len(edges) - 1, dtype=bool))
