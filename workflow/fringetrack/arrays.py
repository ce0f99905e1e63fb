"""Names for the kinds of array that the package passes around."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Complexes: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
Vector: TypeAlias = NDArray[Any]  # shape (3,)
Vectors: TypeAlias = NDArray[Any]  # shape (..., 3)
