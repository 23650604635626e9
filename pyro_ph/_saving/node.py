"""Values as strict JSON, and a reader that says where in a file a value is wrong."""

import json
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor

__all__ = ["DTYPES", "ContentError", "Node", "dumps", "write_array", "write_dtype", "write_number"]

T = TypeVar("T")

DTYPES = {
    "float64": torch.float64,
    "float32": torch.float32,
    "float16": torch.float16,
    "bfloat16": torch.bfloat16,
}
_NON_FINITE = {"inf": math.inf, "-inf": -math.inf, "nan": math.nan}
_MAX_DIMS = 32
_MAX_EMPTY = 2**16  # no values vouch for the other sizes of an empty array


class ContentError(ValueError):
    """Valid JSON that does not follow the format."""


def write_number(value: float) -> float | str:
    value = float(value)
    return value if math.isfinite(value) else str(value)


def write_dtype(dtype: torch.dtype) -> str:
    name = str(dtype).removeprefix("torch.")
    if name not in DTYPES:
        raise TypeError(f"cannot save a tensor of dtype {dtype}; convert it to float64")
    return name


def write_array(tensor: Tensor) -> dict[str, Any]:
    def spell(values: Any) -> Any:
        return [spell(x) for x in values] if isinstance(values, list) else write_number(values)

    values = tensor.tolist() if tensor.isfinite().all() else spell(tensor.tolist())
    return {"dtype": write_dtype(tensor.dtype), "shape": list(tensor.shape), "values": values}


def dumps(value: Any, indent: str = "") -> str:
    """Indented JSON, with each list of numbers on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        items = [f"{inner}{dumps(key)}: {dumps(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(items) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(inner + dumps(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


class Node:
    """A parsed value and its place in the file. Each method checks what it returns."""

    def __init__(self, value: Any, place: str = ""):
        self.value, self.place = value, place

    def fail(self, problem: str) -> NoReturn:
        raise ContentError(f"{self.place or 'the top level'} {problem}")

    def _expect(self, valid: bool, wanted: str) -> Any:
        if not valid:
            found = {"dict": "an object", "list": "a list"}.get(type(self.value).__name__)
            self.fail(f"must be {wanted}, but is {found or json.dumps(self.value)[:60]}")
        return self.value

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report a constructor's complaint as one about this place."""
        try:
            yield
        except ContentError:
            raise
        except (ValueError, TypeError, RuntimeError) as error:
            self.fail(f"is not valid: {error}")

    def members(self) -> dict[str, "Node"]:
        items = self._expect(isinstance(self.value, dict), "an object").items()
        return {key: Node(item, f"{self.place}.{key}".lstrip(".")) for key, item in items}

    def fields(self, *names: str, optional: Collection[str] = ()) -> dict[str, "Node"]:
        """An object with these keys. A misspelt key is refused, as it could change a model."""
        members = self.members()
        if missing := [name for name in names if name not in members]:
            self.fail(f"lacks the keys {missing}")
        if unknown := [key for key in members if key not in names and key not in optional]:
            self.fail(f"has the unknown keys {unknown[:5]}")
        return members

    def each(self, read: Callable[["Node"], T]) -> tuple[T, ...]:
        items = self._expect(isinstance(self.value, list), "a list")
        return tuple(read(Node(item, f"{self.place}[{i}]")) for i, item in enumerate(items))

    def optional(self, read: Callable[["Node"], T]) -> T | None:
        return None if self.value is None else read(self)

    def text(self) -> str:
        return self._expect(isinstance(self.value, str), "text")

    def texts(self) -> tuple[str, ...]:
        return self.each(Node.text)

    def choice(self, names: Collection[str]) -> str:
        return self._expect(
            isinstance(self.value, str) and self.value in names, f"one of {list(names)}"
        )

    def lookup(self, table: Mapping[str, T]) -> T:
        return table[self.choice(table)]

    def flag(self) -> bool:
        return self._expect(isinstance(self.value, bool), "true or false")

    def count(self) -> int:
        value = self.value
        whole = type(value) in (int, float) and 0 <= value < 2**62 and value == int(value)
        return int(self._expect(whole, "a whole number >= 0"))

    def number(self) -> float:
        value = self.value
        if isinstance(value, str) and value in _NON_FINITE:
            return _NON_FINITE[value]
        valid = type(value) is float or (type(value) is int and abs(value) < 2**1023)
        return float(self._expect(valid, 'a number, "inf", "-inf" or "nan"'))

    def shape(self) -> tuple[int, ...]:
        shape = self.each(Node.count)
        if len(shape) > _MAX_DIMS or math.prod(filter(None, shape)) >= 2**62:
            self.fail("is too large for a tensor")
        return shape

    def array(self) -> Tensor:
        """A tensor. Every entry is in the file, so its size is bounded by the file's."""
        fields = self.fields("dtype", "shape", "values")
        dtype, shape = fields["dtype"].lookup(DTYPES), fields["shape"].shape()
        if 0 in shape and math.prod(filter(None, shape)) > _MAX_EMPTY:
            fields["shape"].fail("is too large for an empty array")
        values = fields["values"]
        flat = [values.value]
        for size in shape:
            if any(not isinstance(row, list) or len(row) != size for row in flat):
                values.fail(f"must be nested lists of shape {list(shape)}")
            flat = [item for row in flat for item in row]
        flat = [x if type(x) is float else Node(x, values.place).number() for x in flat]
        return torch.tensor(flat, dtype=dtype, device="cpu").reshape(shape)
