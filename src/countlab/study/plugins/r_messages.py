"""Encode and decode the messages that pass between a worker and its R process.

A message is a tag and a length, and then doubles, texts, logicals, a list with its names, or integers.
"""

import io
import struct
from collections.abc import Mapping
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import pandas as pd

_NULL, _DOUBLES, _TEXTS, _LOGICALS, _LIST, _INTEGERS = range(6)


def encode(value: Any) -> bytes:
    """Return a value as a message for R."""
    if isinstance(value, pd.DataFrame):
        return encode({name: _column(each) for name, each in value.items()})
    if isinstance(value, Mapping):
        items = b"".join(map(encode, value.values()))
        return struct.pack(">ii", _LIST, len(value)) + encode(np.array(list(map(str, value)), str)) + items
    if value is None:
        return struct.pack(">ii", _NULL, 0)
    if isinstance(value, list) and not _is_vector(value):
        no_names = encode(np.array([], str))
        return struct.pack(">ii", _LIST, len(value)) + no_names + b"".join(map(encode, value))
    array = np.atleast_1d(value)
    if array.dtype.kind in "UO":
        return struct.pack(">ii", _TEXTS, len(array)) + b"".join(
            str(each).replace("\0", "").encode() + b"\0" for each in array
        )
    if array.dtype.kind == "b":
        tag = _LOGICALS
    elif array.dtype.kind == "i" and np.abs(array).max(initial=0) < 2**31:
        tag = _INTEGERS
    else:
        tag = _DOUBLES
    return struct.pack(">ii", tag, len(array)) + array.astype(">f8" if tag == _DOUBLES else ">i4").tobytes()


def _is_vector(values: list[Any]) -> bool:
    """Say whether a list holds scalars of one type, so that R can take it as a vector."""
    kinds = {float if type(each) is int else type(each) for each in values}
    return len(kinds) <= 1 and not kinds & {list, dict, type(None)}


def _column(column: pd.Series) -> Any:
    """Return a column as numbers, or as the codes and levels of a factor."""
    if column.dtype.kind in "if":
        return column.to_numpy()
    codes, levels = (
        (column.cat.codes, column.cat.categories) if column.dtype == "category" else column.factorize()
    )
    return {"codes": np.asarray(codes, dtype=np.int64), "levels": np.array(levels, dtype=object)}


def decode(stream: io.BytesIO) -> Any:
    """Read one value from a message that R sent."""
    tag, length = struct.unpack(">ii", stream.read(8))
    if tag == _LIST:
        names = decode(stream)
        items = [decode(stream) for _ in range(length)]
        return dict(zip(names, items, strict=True)) if names or not items else items
    if tag == _TEXTS:
        return [b"".join(iter(lambda: stream.read(1), b"\0")).decode(errors="replace") for _ in range(length)]
    return None if tag == _NULL else np.frombuffer(stream.read(8 * length), ">f8").astype(float)


class Channel:
    """This joins two one-way pipes, and has the methods of a `Connection` that `Worker` uses."""

    def __init__(self, incoming: int, outgoing: int):
        self.incoming = Connection(incoming, writable=False)
        self.outgoing = Connection(outgoing, readable=False)
        self.poll = self.incoming.poll

    def send(self, request: Any) -> None:
        self.outgoing.send_bytes(encode(request))

    def recv(self) -> Any:
        return decode(io.BytesIO(self.incoming.recv_bytes()))

    def close(self) -> None:
        self.incoming.close()
        self.outgoing.close()
