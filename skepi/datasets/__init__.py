"""Bundled surveillance data, and simulated panels of any size."""

from skepi.datasets._load import Dataset, load_imd, load_influenza, load_measles
from skepi.datasets._simulate import make_panel

__all__ = ["Dataset", "load_imd", "load_influenza", "load_measles", "make_panel"]
