"""Reading any kind of table as pandas, and its columns as plain arrays."""

import difflib
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from skepi._validation import Array, show, show_some

Column = Any  # a float array or a pandas Categorical; both take integer indexing


def to_pandas(data: Any) -> Any:
    """Convert a polars or Arrow table or column; leave anything else as it is."""
    library = type(data).__module__.partition(".")[0]
    if library == "polars":
        # Column by column, because polars' own conversion needs pyarrow.
        if hasattr(data, "get_columns"):
            return pd.DataFrame({column.name: to_pandas(column) for column in data.get_columns()})
        if hasattr(data, "collect"):
            return to_pandas(data.collect())
        if getattr(data.dtype, "time_zone", None):
            return pd.Series(data.to_list(), name=data.name)
        if hasattr(data.dtype, "categories") and type(data.dtype).__name__ == "Enum":
            levels = data.dtype.categories.to_list()
            return pd.Series(pd.Categorical(data.to_list(), levels), name=data.name)
        return pd.Series(data.to_numpy(), name=data.name)
    return data.to_pandas() if library == "pyarrow" else data


def as_frame(X: Any, name: str = "X", finite: bool = True) -> pd.DataFrame:
    """Return a DataFrame; the columns of an array are called ``x0``, ``x1``, ..."""
    X = to_pandas(X)
    if isinstance(X, pd.DataFrame):
        if X.columns.has_duplicates:
            twice = X.columns[X.columns.duplicated()]
            raise ValueError(f"{name} has several columns called {show_some(twice)}. Rename them.")
        return X
    if sparse.issparse(X):
        raise TypeError(
            f"{name} is a sparse matrix, and sparse input is not supported. Pass a dense table, "
            "for example with ColumnTransformer(sparse_threshold=0)."
        )
    if X is None or isinstance(X, str | dict):
        raise TypeError(f"{name} must be a DataFrame or a 2-D array; got {type(X).__name__}.")
    values = np.asarray(X)
    mixed = values.dtype.kind in "OUS" and values.ndim == 2
    if not mixed:
        values = check_array(values, input_name=name, ensure_all_finite=finite)
    frame = pd.DataFrame(values, columns=[f"x{i}" for i in range(values.shape[1])])
    return frame.infer_objects() if mixed else frame


def is_labelled(data: Any) -> bool:
    """Say whether the data carry a pandas index of their own."""
    return isinstance(data, pd.DataFrame | pd.Series)


def has_column(frame: pd.DataFrame, name: Hashable) -> bool:
    """Say whether a column or an index level has this name."""
    return name in frame.columns or (name is not None and name in frame.index.names)


def column_names(frame: pd.DataFrame) -> list[Any]:
    """List the columns, then the named index levels."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return [*frame.columns, *levels]


def unknown_column(name: Hashable, known: Iterable[Any], context: str) -> ValueError:
    """Build the error for a column that is not there, with the closest name."""
    known = list(dict.fromkeys(known))
    close = difflib.get_close_matches(str(name), [str(column) for column in known], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return ValueError(
        f"{context} needs the column {show(name)}, but the table has only "
        f"{show_some(known, 12) or 'its index'}. Add the column or correct the name.{hint}"
    )


def get_column(frame: pd.DataFrame, name: Hashable, context: str) -> pd.Series:
    """Return a column or an index level."""
    if name in frame.columns:
        return frame[name]
    if has_column(frame, name):
        return pd.Series(frame.index.get_level_values(name), index=frame.index, name=name)
    raise unknown_column(name, column_names(frame), context)


def row_label(values: Any, position: Any) -> str:
    """Name a row of a Series or DataFrame by its index label."""
    return f"row {show(values.index[int(position)])}"


def factorize(values: pd.Series, what: str) -> tuple[Array, pd.Index]:
    """Return codes and the distinct values that occur, refusing missing ones."""
    codes, distinct = pd.factorize(values)
    if (codes < 0).any():
        raise ValueError(
            f"{what} is missing (NaN) in {(codes < 0).sum()} row(s), first in "
            f"{row_label(values, np.argmin(codes))}. Fill it in or drop those rows."
        )
    if distinct.dtype.kind in "mM" and not isinstance(distinct.dtype, pd.ArrowDtype):
        return codes, pd.Index(distinct)
    # Through Python objects, so that categorical, nullable and Arrow columns all read alike.
    return codes, as_labels(distinct.tolist())


def as_labels(values: list[Any]) -> pd.Index:
    """Return ids as an index. Text stays Python objects, which pandas looks up much faster."""
    text = bool(values) and isinstance(values[0], str)
    return pd.Index(values, dtype=object if text else None, tupleize_cols=False)


def is_numeric(values: pd.Series) -> bool:
    """Say whether a column holds real numbers or booleans."""
    if values.dtype == object:
        kinds = ("floating", "integer", "mixed-integer-float", "decimal", "boolean")
        return pd.api.types.infer_dtype(values) in kinds
    return pd.api.types.is_numeric_dtype(values) or pd.api.types.is_bool_dtype(values)


def read_numbers(values: pd.Series, what: str) -> Array:
    """Return finite floats, as a copy."""
    if not is_numeric(values):
        parsed = pd.to_numeric(values.astype(object), errors="coerce")
        culprit = np.argmax(parsed.isna().to_numpy() & values.notna().to_numpy())
        raise ValueError(
            f"{what} must hold numbers, but {row_label(values, culprit)} has "
            f"{show(values.iloc[culprit])}. Convert the column with pandas.to_numeric."
        )
    numbers = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    bad = ~np.isfinite(numbers)
    if bad.any():
        first = np.argmax(bad)
        found = "NaN" if np.isnan(numbers[first]) else f"infinite ({numbers[first]})"
        raise ValueError(
            f"{what} is {found} in {row_label(values, first)} (missing or infinite in "
            f"{bad.sum()} row(s) in all). Impute those values or drop the rows."
        )
    return numbers


def sort_labels(labels: pd.Index) -> pd.Index:
    """Sort labels, by their text where their types are mixed."""
    try:
        return labels.sort_values()
    except TypeError:
        return labels[np.argsort([str(label) for label in labels], kind="stable")]


def read_covariate(values: pd.Series) -> Column:
    """Return a column as floats, or as a Categorical of the levels that occur."""
    what = f"Column {show(values.name)}"
    if is_numeric(values):
        return read_numbers(values, what)
    codes, distinct = factorize(values, what)
    if isinstance(values.dtype, pd.CategoricalDtype):
        declared = pd.Index(values.cat.categories.tolist())
        levels = declared[declared.isin(distinct)]
    else:
        _refuse_numbers_as_text(values, codes, distinct)
        levels = sort_labels(distinct)
    return pd.Categorical.from_codes(levels.get_indexer(distinct)[codes], levels)


def _refuse_numbers_as_text(values: pd.Series, codes: Array, distinct: pd.Index) -> None:
    """Stop a numeric column that one stray mark turned into text from becoming dummies."""
    if pd.api.types.infer_dtype(distinct) not in ("string", "mixed", "mixed-integer"):
        return
    text = pd.Series([str(value).strip() for value in distinct])
    fractional = text.str.fullmatch(r"-?\d*[.,]\d+(?:[eE][-+]?\d+)?").to_numpy(dtype=bool)
    if fractional.mean() > 0.5:
        culprit = np.argmin(pd.to_numeric(text, errors="coerce").notna().to_numpy())
        raise ValueError(
            f"Column {show(values.name)} is text but looks numeric: "
            f"{row_label(values, np.argmax(codes == culprit))} has {show(distinct[culprit])}. "
            "Convert it with pandas.to_numeric (read_csv takes decimal= and na_values=), or "
            "with astype('category') if the values are labels."
        )


def match_labels(wanted: pd.Index, known: pd.Index, problem: str, remedy: str) -> Array:
    """Return the position of each wanted id, showing near misses where one is not known."""
    positions = known.get_indexer(wanted)
    if (positions >= 0).all():
        return positions
    absent = wanted[positions < 0].unique()
    spelled = {plain_spelling(label): label for label in known}
    pairs = [
        f"{show(label)} against {show(spelled[plain_spelling(label)])}"
        for label in absent
        if plain_spelling(label) in spelled
    ]
    if pairs:
        remedy = (
            f"They differ only in type, leading zeros, case or spaces: {'; '.join(pairs[:5])}. "
            "Spell ids alike on both sides, for example by reading them with dtype=str."
        )
    raise ValueError(f"{problem}: {show_some(absent)}. {remedy}")


def plain_spelling(label: Any) -> str:
    """Reduce an id to what is left without its type, leading zeros, case and spaces."""
    text = unicodedata.normalize("NFKC", str(label))
    return (
        "".join(filter(str.isprintable, text))
        .replace(" ", "")
        .casefold()
        .removesuffix(".0")
        .lstrip("0")
    )


def as_categorical(column: Column) -> pd.Categorical:
    """Return a column as labels; whole numbers read as integers."""
    if isinstance(column, np.ndarray) and (column == np.round(column)).all():
        column = column.astype(np.int64)
    return pd.Categorical(column).remove_unused_categories()


def append_column(name: Hashable, old: Column, new: Column) -> Column:
    """Put a later table's values after those of the fit, whose levels keep their order."""
    if isinstance(old, np.ndarray):
        if not isinstance(new, np.ndarray):
            raise ValueError(
                f"Column {show(name)} held numbers in the fit, but now holds labels such as "
                f"{show(new[0])}. Convert it with pandas.to_numeric."
            )
        return np.concatenate([old, new])
    new = pd.Categorical(new)
    levels = old.categories.append(new.categories[~new.categories.isin(old.categories)])
    codes = levels.get_indexer(new.categories)[new.codes]
    return pd.Categorical.from_codes(np.concatenate([old.codes, codes]), levels)


def polygon_labels(polygons: Any, unit_name: Any) -> pd.Index:
    """Return the unit ids of a GeoDataFrame: a column named like the unit, the index or "id"."""
    if polygons.ndim == 2:
        names = [name for name in (unit_name, "unit") if has_column(polygons, name)]
        if not names and "id" in polygons.columns and isinstance(polygons.index, pd.RangeIndex):
            names = ["id"]
        if names and names[0] in polygons.columns:
            return pd.Index(polygons[names[0]].tolist())
    return pd.Index(polygons.index.tolist())
