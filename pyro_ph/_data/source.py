"""Read users' data, in memory or not, as checked chunks of bounded size."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .._tensors import TensorLike
from .observations import Observations, RowError, column_names, require_rows, to_double
from .rows import Rows

__all__ = ["CHUNK_ROWS", "Source", "covariate_matrix", "covariate_names", "describe"]

CHUNK_ROWS = 2**18
MAX_COORDINATES = 32
_MAX_LISTED_COORDINATES = 4

_Piece = tuple[Any, Any, Any]  # data, weights, covariates


class Source:
    """Data that can be read again and again.

    Args:
        data: an array-like (it may be memory-mapped), `Observations`, a re-iterable of chunks,
            or a function that returns an iterator of chunks. A chunk is an array-like,
            `Observations`, or a dict with the key "data" and perhaps "weights" and "covariates".
        weights: one per row, unless the data come in chunks.
        covariates: one row each, unless the data come in chunks.
    """

    def __init__(self, data: Any, weights: TensorLike | None, covariates: TensorLike | None):
        self.names: tuple[str, ...] | None = None
        self.covariate_names: tuple[str, ...] | None = None
        self._pieces: Callable[[], Iterable[_Piece]]
        self._lent = _is_chunked(data)  # a source may reuse its buffers
        if not self._lent:
            piece = _piece(data, weights, covariates)
            self._pieces = lambda: [piece]
            return
        if isinstance(data, Iterator):
            raise TypeError(
                "data is an iterator, which can be read only once; pass a list of chunks, "
                "or the function that makes the iterator"
            )
        if weights is not None or covariates is not None:
            raise ValueError(
                "weights and covariates cannot be matched to data that come in chunks; make each "
                "chunk a dict with the keys 'data', 'weights' and 'covariates'"
            )
        self._pieces = lambda: map(_unpack, data() if callable(data) else data)

    def chunks(self, check: Callable[[Rows], None] | None = None) -> Iterator[Rows]:
        """The rows of positive weight, in order. `check` may raise a `RowError` about them."""
        pending: list[Rows] = []
        offset, layout = 0, None
        for data, weights, covariates in self._pieces():
            names = data.names if isinstance(data, Observations) else column_names(data)
            self.names = self.names or names
            self.covariate_names = self.covariate_names or covariate_names(covariates)
            for first in range(0, len(data), CHUNK_ROWS):
                span = slice(first, first + CHUNK_ROWS)
                try:
                    rows = _read(*(_slice(x, span) for x in (data, weights, covariates)))
                    if check is not None:
                        check(rows)
                except RowError as error:
                    error.offset += offset
                    raise
                layout = layout or describe(rows)
                if describe(rows) != layout:
                    raise ValueError(f"the chunks disagree: {layout}, then {describe(rows)}")
                offset += rows.size
                borrowed = self._lent or any(x is not None and x.is_inference() for x in rows)
                if borrowed or (weights is not None and not rows.weight.all()):
                    rows = rows.take(rows.weight > 0)  # a copy
                if pending and sum(part.size for part in pending) + rows.size > CHUNK_ROWS:
                    yield Rows.join(pending)
                    pending = []
                pending += [rows] if rows.size else []
        if pending:
            yield Rows.join(pending)


def describe(rows: Rows) -> str:
    """What all the chunks and shards of one data set must agree on."""
    covariates = 0 if rows.covariates is None else rows.covariates.shape[1]
    return f"{math.prod(rows.lower.shape[1:])} columns and {covariates} covariates"


def _is_array(value: Any) -> bool:
    return hasattr(value, "shape") and hasattr(value, "__getitem__")


def _is_chunked(data: Any) -> bool:
    if isinstance(data, list | tuple):  # of rows, unless its items are too large for rows
        if any(isinstance(item, Observations | Mapping) for item in data[:1]):
            return True
        shapes = {tuple(item.shape) for item in data} if data and all(map(_is_array, data)) else ()
        width = max(map(math.prod, shapes), default=0)
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes) or width > MAX_COORDINATES:
            return True
        if width > min(len(data), _MAX_LISTED_COORDINATES):
            raise ValueError(
                f"data is a list of {len(data)} arrays of length {width}, which could be rows or "
                "chunks; stack them into one array for rows, or concatenate them for chunks"
            )
        return False
    if isinstance(data, Mapping):
        raise TypeError(
            f"data is a dict; pass one of its columns, {list(data)[:8]}, or a DataFrame"
        )
    if _is_array(data) or isinstance(data, str | bytes | range):
        return False
    return callable(data) or isinstance(data, Iterable)


def _unpack(chunk: Any) -> _Piece:
    if isinstance(chunk, list | tuple) and chunk and all(getattr(x, "ndim", 0) for x in chunk):
        if len(chunk) > 1:
            raise ValueError(
                f"a chunk is a list of {len(chunk)} arrays; make it one array, or a dict with the "
                "keys 'data', 'weights' and 'covariates'"
            )
        chunk = chunk[0]  # as a DataLoader gives it
    if not isinstance(chunk, Mapping):
        return _piece(chunk, None, None)
    if "data" not in chunk or chunk.keys() - {"data", "weights", "covariates"}:
        raise ValueError(
            "a chunk that is a dict must have the key 'data', and perhaps 'weights' and "
            f"'covariates', but has {list(chunk)}"
        )
    return _piece(chunk["data"], chunk.get("weights"), chunk.get("covariates"))


def _piece(data: Any, weights: Any, covariates: Any) -> _Piece:
    """Sliceable data, weights and covariates of one length; large arrays stay where they are."""
    named = {"data": data, "weights": weights, "covariates": covariates}
    for name, value in named.items():
        if isinstance(value, Mapping):
            named[name] = _Columns(value)
        elif (value is not None or name == "data") and not _is_array(value):
            named[name] = to_double(value, name)
    shape = tuple(named["data"].shape)
    if len(shape) not in (1, 2) or not 0 < math.prod(shape[1:]) <= MAX_COORDINATES:
        raise ValueError(
            f"data must have shape (rows,) or (rows, coordinates), with at most "
            f"{MAX_COORDINATES} coordinates, but has shape {shape}"
        )
    for name, dims in (("weights", (1,)), ("covariates", (1, 2))):
        if (value := named[name]) is not None and (
            len(value.shape) not in dims or value.shape[0] != shape[0]
        ):
            raise ValueError(
                f"{name} must have one entry for each of the {shape[0]} rows, "
                f"but has shape {tuple(value.shape)}"
            )
    return named["data"], named["weights"], named["covariates"]


class _Columns:
    """A dict of columns, seen as a matrix with named columns."""

    def __init__(self, columns: Mapping[Any, TensorLike]):
        values = [to_double(value, f"covariates[{key!r}]") for key, value in columns.items()]
        if len({value.shape for value in values}) != 1 or values[0].dim() > 1:
            raise ValueError("covariates given as a dict must be columns of one length")
        self.columns, self._matrix = list(columns), torch.stack(values, -1)
        self.shape = self._matrix.shape

    def __getitem__(self, index: Any) -> Tensor:
        return self._matrix[index]


def covariate_names(covariates: Any) -> tuple[str, ...] | None:
    """The names that came with the covariates, if any."""
    if isinstance(covariates, Mapping):
        return tuple(str(key) for key in covariates)
    return column_names(covariates)


def covariate_matrix(covariates: Any) -> Tensor:
    """Finite covariates in float64, from an array-like or a dict of columns."""
    if isinstance(covariates, Mapping):
        covariates = _Columns(covariates)[...]
    matrix = to_double(covariates, "covariates")
    cure = "Fill them in, or leave those rows out."
    require_rows(matrix.isfinite(), matrix, "covariates are NaN or infinite", cure)
    return matrix


def _slice(value: Any, span: slice) -> Any:
    return None if value is None else getattr(value, "iloc", value)[span]


def _read(data: Any, weights: Any, covariates: Any) -> Rows:
    seen = data if isinstance(data, Observations) else Observations(data)
    if seen.shape[1:] == (1,):
        seen = seen[:, 0]
    lower = seen.lower.detach()
    upper = lower if seen.upper is seen.lower else seen.upper.detach()
    if weights is None:
        weight = torch.ones(len(lower), dtype=lower.dtype, device=lower.device)
    else:
        weight = to_double(weights, "weights").detach().to(lower.device)
        cure = "A weight counts as that many repeats of its row, so it must be finite and >= 0."
        require_rows((weight >= 0) & (weight < math.inf), weight, "weights are invalid", cure)
    if covariates is not None:
        covariates = covariate_matrix(covariates).detach().to(lower.device).reshape(len(lower), -1)
    entry = None if seen.entry is None else seen.entry.detach()
    return Rows(lower, upper, weight, entry, covariates)
