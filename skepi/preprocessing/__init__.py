"""Getting tables into the shape that the estimators take."""

from skepi.preprocessing._aggregate import aggregate_graph, aggregate_panel
from skepi.preprocessing._complete import complete_panel, week_start

__all__ = ["aggregate_graph", "aggregate_panel", "complete_panel", "week_start"]
