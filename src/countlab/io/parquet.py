"""Read Parquet files and Arrow tables, with the types that they declare."""

import io
import re
from pathlib import Path

import pandas as pd
import pyarrow
import pyarrow.parquet

from countlab.errors import InputError
from countlab.io.labels import as_text, in_order

MAX_CELLS = 200 * 10**6


def read_parquet(raw: bytes, path: Path) -> pd.DataFrame:
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        if file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
            raise InputError(f"{path} has more cells than the limit of {MAX_CELLS:,}.")
        return from_arrow(file.read())
    except (pyarrow.ArrowException, OSError):
        raise InputError(f"{path} is a damaged Parquet file.") from None


def from_arrow(source: object) -> pd.DataFrame:
    """Turn an Arrow table or a Polars frame into a pandas frame, with its categories in order."""
    table = source.to_arrow() if hasattr(source, "to_arrow") else pyarrow.table(source)
    for k, field in enumerate(table.schema):
        # Polars has unsigned indices, which older releases of pyarrow cannot convert.
        is_dictionary = pyarrow.types.is_dictionary(field.type)
        if is_dictionary and pyarrow.types.is_unsigned_integer(field.type.index_type):
            signed = pyarrow.dictionary(pyarrow.int64(), field.type.value_type, field.type.ordered)
            table = table.set_column(k, field.with_type(signed), table.column(k).cast(signed))
    frame = table.to_pandas(integer_object_nulls=True)  # As floats, long identifiers would merge.
    from_factors = {b"pandas", b"r"} & set(table.schema.metadata or ())
    for field in table.schema:
        if pyarrow.types.is_dictionary(field.type) and not from_factors:
            column = frame[field.name]
            if isinstance(column, pd.Series):  # A repeated name is refused where it is used.
                frame[field.name] = column.cat.reorder_categories(_order(field, list(column.cat.categories)))
    return frame


def from_arrow_column(column: pd.Series) -> pd.Series:
    """Turn a pandas column that holds an Arrow dictionary into a categorical, with its levels in order."""
    converted = from_arrow(pyarrow.table({"values": pyarrow.array(column)}))["values"]
    return converted.set_axis(column.index).rename(column.name)


def _order(field: pyarrow.Field, values: list[object]) -> list[object]:
    """Return a dictionary's values in their declared order, or else sorted.

    Where no order was declared, it lists them as the rows happened to bring them.
    """
    declared = _enum_values((field.metadata or {}).get(b"_PL_ENUM_VALUES2", b""))
    if field.type.ordered and not declared:
        return values
    position = {label: k for k, label in enumerate(declared or in_order(list(map(as_text, values))))}
    return sorted(values, key=lambda value: position.get(as_text(value), len(position)))


def _enum_values(packed: bytes) -> list[str]:
    """Unpack the values of a Polars Enum, which are written as `3;low4;high`."""
    values = []
    while size := re.match(rb"(\d{1,9});", packed):
        end = size.end() + int(size[1])
        values.append(packed[size.end() : end].decode(errors="replace"))
        packed = packed[end:]
    return values
