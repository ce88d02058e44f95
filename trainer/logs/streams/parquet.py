"""Parquet, by pyarrow. It is one table, and follows the rules for tables."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute, parquet

from qnnobs.trainer.logs.containers.arrayfile import from_variables
from qnnobs.trainer.logs.containers.structures import Variable
from qnnobs.trainer.logs.streams.messages import LONGEST_ARRAY
from qnnobs.trainer.logs.streams.recording import Recording
from qnnobs.trainer.logs.table import Table, check_size


def read(path: Path, log: Recording) -> Table:
    with parquet.ParquetFile(path) as file:
        check_size(file.metadata.num_rows, file.metadata.num_columns)
        whole = file.read()
    leaves = [leaf for name in whole.column_names for leaf in _leaves(name, whole[name])]
    return from_variables(log.format, leaves)


def _leaves(name: str, column: Any) -> Iterator[Variable]:
    if pa.types.is_struct(column.type):
        for field, member in zip(column.type, column.flatten(), strict=True):
            yield from _leaves(f"{name}.{field.name}", member)
    elif isinstance(column.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        lengths = compute.list_value_length(column)
        for i in range(min(compute.max(lengths).as_py() or 0, LONGEST_ARRAY)):
            long_enough = compute.if_else(compute.greater(lengths, i), column, None)
            yield from _leaves(f"{name}[{i}]", compute.list_element(long_enough, i))
    elif pa.types.is_timestamp(column.type):  # since 1970, so that logs can be merged by date
        yield Variable((), name, column.to_numpy() - np.datetime64(0, "s"))
    elif pa.types.is_boolean(column.type) or pa.types.is_decimal(column.type):
        yield Variable((), name, column.cast(pa.float64()).to_numpy())
    else:
        yield Variable((), name, column.to_numpy())
