"""Types for NumPy's structured arrays, so that a table says what its rows hold and mypy checks the fields."""

import inspect
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:  # compiled code mixes integers of all widths as Python does its own
    int16 = int
    int32 = int
    int64 = int
    uint8 = int
    uint32 = int
    uint64 = int
else:
    from numpy import int16, int32, int64, uint8, uint32, uint64  # noqa: F401

Booleans = NDArray[np.bool_]
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Singles = NDArray[np.float32]  # as observations are
R = TypeVar("R", covariant=True)


class Row:
    """Declares a `dtype` by annotations. Compiled code reads the fields as attributes, and Python as `row["name"]`."""

    dtype: ClassVar[np.dtype[np.void]]

    def __init_subclass__(cls) -> None:
        kinds = [kind for kind in reversed(cls.__mro__) if issubclass(kind, Row) and kind is not Row]
        cls.dtype = np.dtype([field for kind in kinds for field in inspect.get_annotations(kind).items()], align=True)

    if TYPE_CHECKING:  # indexing a batch of copies gives one copy's table, which mypy takes for a row

        def __getitem__(self, key: Any) -> Any: ...
        def __setitem__(self, key: Any, value: Any) -> None: ...
        def __len__(self) -> int: ...
        def __iter__(self) -> Iterator[Any]: ...
        def copy(self) -> Any: ...


class Rows(Protocol[R]):
    """An array of one kind of row. For NumPy's own operations it is untyped."""

    @overload
    def __getitem__(self, key: int) -> R: ...
    @overload
    def __getitem__(self, key: str | slice | tuple[Any, ...] | list[Any] | NDArray[Any]) -> Any: ...
    def __setitem__(self, key: Any, value: Any) -> None: ...
    def __iter__(self) -> Iterator[R]: ...
    def __len__(self) -> int: ...
    def __getattr__(self, name: str) -> Any: ...


def rows(kind: type[Row], shape: int | tuple[int, ...] = 0, **columns: Any) -> Any:
    """A table with these columns, and zeros in the others."""
    table = np.zeros(shape, kind.dtype)
    for name, column in columns.items():
        table[name] = column
    return table
