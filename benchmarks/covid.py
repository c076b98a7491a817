"""The English COVID-19 data of the two Congdon papers, which skepi does not bundle.

The folder holds counts.csv.gz (time, unit, count), units.csv (unit, population, region) and
edges.csv (source, target): weekly cases by local authority, from UKHSA and ONS.
"""

from pathlib import Path

import pandas as pd

SOUTH_EAST = ["London", "South East", "East of England"]
POPULATION = "0 + center(population / 1e5)"


def load(folder, regions=None, first="2020", last="2023"):
    folder = Path(folder)
    table = pd.read_csv(folder / "counts.csv.gz", parse_dates=["time"])
    table = table.merge(pd.read_csv(folder / "units.csv"), on="unit")
    table = table[
        table["time"].between(first, last) & table["region"].isin(regions or table["region"])
    ]
    return table.drop(columns="count"), table["count"], pd.read_csv(folder / "edges.csv")
