"""Frozen dataclasses in one .npz file, without pickle, written atomically.

Values go into a JSON outline that points at arrays. Classes are rebuilt from type annotations
and never from names in the file, so opening one runs nothing and classes may move. The field
names are the format: a field added later needs a default.
"""

import dataclasses
import errno
import hashlib
import itertools
import json
import os
import time
import types
import typing
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse

from numpyro_models.errors import InputWarning

T = TypeVar("T")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a path to write, which takes the place of `path` only once it is whole on disk."""
    partial = partial_of(path)
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        _replace(partial, path)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT) and not error.filename:
            cure = f"{error.strerror}. Make room; a run then goes on with `numpyro-models resume`"
            raise OSError(error.errno, cure, str(path)) from None
        raise
    finally:
        partial.unlink(missing_ok=True)


def _replace(partial: Path, path: Path) -> None:
    """Put a file in its place. Windows refuses that while another program has the old one open."""
    for pause in (0.05, 0.2, 0.5):  # a virus scanner or `status` soon lets go
        try:
            partial.replace(path)
            return
        except PermissionError:
            time.sleep(pause)
    if path.suffix != ".csv" or not path.exists():
        partial.replace(path)
        return
    names = (path.with_stem(f"{path.stem}-new{number or ''}") for number in itertools.count())
    beside = next(name for name in names if not name.exists())
    partial.replace(beside)
    message = f"{path} is open in another program and is out of date. The new one is {beside.name}."
    warnings.warn(message, InputWarning, stacklevel=2)


def partial_of(path: Path) -> Path:
    """The name under which `atomic` writes `path` until it is whole."""
    return path.with_name(f".partial-{path.name}")


def write_json(path: Path, content: object) -> None:
    """Write `content` as `to_json` gives it, atomically."""
    with atomic(path) as partial:
        partial.write_text(to_json(content), encoding="utf-8")


def to_json(content: object) -> str:
    """Strict JSON. NumPy values become plain ones, and NaN becomes null."""
    loose = json.dumps(content, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))
    strict = json.loads(loose, parse_constant=lambda _: None)
    return json.dumps(strict, indent=2) + "\n"


def save(path: Path, value: object, *, compress: bool = True) -> None:
    """Write a dataclass of plain values, arrays, DataFrames and sparse matrices to an .npz file."""
    arrays: dict[str, Any] = {}
    outline = np.frombuffer(json.dumps(_encode(value, arrays)).encode(), np.uint8)
    with atomic(path) as partial, partial.open("wb") as file:
        (np.savez_compressed if compress else np.savez)(file, outline=outline, **arrays)


def load(path: Path, kind: type[T]) -> T:
    """Read what `save` wrote, as an instance of the dataclass `kind`."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        return _decode(json.loads(arrays["outline"].tobytes()), kind, arrays)


def fingerprint(value: object, *, ignore: Collection[str] = ()) -> str:
    """A hash of all that `save` would store, but for the dataclass fields named in `ignore`."""

    def without(node: Any) -> Any:
        if isinstance(node, dict):
            return {name: without(inner) for name, inner in node.items() if name not in ignore}
        return [without(inner) for inner in node] if isinstance(node, list) else node

    arrays: dict[str, Any] = {}
    digest = hashlib.sha256(json.dumps(without(_encode(value, arrays))).encode())
    for array in arrays.values():
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def size_of(value: object) -> int:
    """The bytes of the arrays that `save` would store."""
    arrays: dict[str, Any] = {}
    _encode(value, arrays)
    return sum(array.nbytes for array in arrays.values())


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    """The JSON outline of `value`. Its arrays are added to `arrays`, and named in the outline."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if dataclasses.is_dataclass(value):
        fields = [field.name for field in dataclasses.fields(value) if field.init]
        return {"fields": {name: _encode(getattr(value, name), arrays) for name in fields}}
    if isinstance(value, Mapping):
        return {"items": [[_encode(k, arrays), _encode(v, arrays)] for k, v in value.items()]}
    if isinstance(value, pd.DataFrame):
        columns = [[name, column.array] for name, column in value.items()]
        return {"frame": _encode([value.index, columns], arrays)}
    if isinstance(value, pd.Categorical):
        return {"categorical": _encode([value.codes, value.categories], arrays)}
    if scipy.sparse.issparse(value):
        csr = scipy.sparse.csr_array(value)
        return {"sparse": _encode([csr.data, csr.indices, csr.indptr, csr.shape], arrays)}
    if not hasattr(value, "__array__"):
        raise TypeError(f"A {type(value).__name__} cannot be stored in a run folder.")
    array = np.asarray(value)
    name = f"array_{len(arrays)}"
    arrays[name] = array.astype(str) if array.dtype == object else array
    return {"array": name}


def _decode(node: Any, kind: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The value of an outline from `_encode`, built as the annotation `kind` says."""
    if not isinstance(node, list | dict):
        return node
    if typing.get_origin(kind) in (typing.Union, types.UnionType):
        kinds = [k for k in typing.get_args(kind) if k not in (type(None), bool, int, float, str)]
        if isinstance(node, dict) and "fields" in node:
            kinds = [k for k in kinds if dataclasses.is_dataclass(k)]
        kind = kinds[0] if len(kinds) == 1 else Any
    inner = [k for k in typing.get_args(kind) if k is not Ellipsis] or [Any]
    if isinstance(node, list):
        items = [_decode(v, inner[min(i, len(inner) - 1)], arrays) for i, v in enumerate(node)]
        if hasattr(kind, "_fields"):
            return kind(*items)
        return items if (typing.get_origin(kind) or kind) is list else tuple(items)
    ((tag, content),) = node.items()
    if tag == "array":
        return arrays[content]
    if tag == "items":
        return {_decode(k, Any, arrays): _decode(v, inner[-1], arrays) for k, v in content}
    if tag == "fields":
        hints = typing.get_type_hints(kind)
        return kind(**{name: _decode(v, hints[name], arrays) for name, v in content.items()})
    parts = _decode(content, Any, arrays)
    if tag == "frame":
        return pd.DataFrame(dict(parts[1]), index=parts[0])
    if tag == "categorical":
        return pd.Categorical.from_codes(*parts)
    return scipy.sparse.csr_array(parts[:3], shape=parts[3])
