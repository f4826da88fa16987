"""The statuses and regimes in a sweep's dataset: integer codes that also compare with names."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.checks import unknown

_KEEP_CODES = {
    np.broadcast_to, np.concatenate, np.copy, np.expand_dims, np.flip, np.moveaxis, np.pad,
    np.reshape, np.roll, np.squeeze, np.stack, np.take, np.take_along_axis, np.transpose, np.where,
    np.max, np.amax, np.nanmax, np.min, np.amin, np.nanmin, np.repeat, np.sort, np.swapaxes,
    np.lib.stride_tricks.sliding_window_view,
}  # fmt: skip
_METHODS_THAT_KEEP_CODES = ("astype", "copy", "max", "min", "reshape", "squeeze", "transpose")


def _mapped(change: Callable[[Any], Any], value: Any) -> Any:
    is_nested = type(value) in (list, tuple)
    return type(value)(_mapped(change, item) for item in value) if is_nested else change(value)


def _plain(value: Any) -> Any:
    return _mapped(lambda item: item._codes if isinstance(item, Codes) else item, value)


class Codes(np.lib.mixins.NDArrayOperatorsMixin):
    """Acts as NumPy's array of the codes. It is no subclass, because xarray would unwrap one."""

    def __init__(self, codes: Any, names: tuple[str, ...]):
        self._codes, self._names = np.asarray(codes), names

    # From Python 3.12, xarray's test for an array does not look through `__getattr__`.
    shape = property(lambda self: self._codes.shape)
    dtype = property(lambda self: self._codes.dtype)
    ndim = property(lambda self: self._codes.ndim)
    real = property(lambda self: self._codes.real)
    imag = property(lambda self: self._codes.imag)

    def _code_of(self, name: str) -> int:
        if name not in self._names:
            raise unknown("name", str(name), self._names)
        return self._names.index(name)

    def _numbers(self, value: Any) -> Any:
        array = np.asarray(value := _plain(value))
        is_text = array.dtype.kind in "UT" or (array.size and isinstance(array.flat[0], str))
        return np.vectorize(self._code_of, [int])(array) if is_text else value

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._codes, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **settings: Any) -> Any:
        settings = {name: _plain(value) for name, value in settings.items()}
        return getattr(ufunc, method)(*map(self._numbers, operands), **settings)

    def __array_function__(self, function: Any, _: Any, operands: Any, settings: Any) -> Any:
        operands = map(self._numbers if function is np.isin else _plain, operands)
        result = function(*operands, **{name: _plain(value) for name, value in settings.items()})
        keeps_codes = function in _KEEP_CODES and isinstance(result, np.ndarray | np.generic)
        return Codes(result, self._names) if keeps_codes else result

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._codes, name)
        if name in _METHODS_THAT_KEEP_CODES:
            return lambda *arguments, **settings: Codes(found(*arguments, **settings), self._names)
        return found

    def __getitem__(self, index: Any) -> "Codes":
        return Codes(self._codes[_plain(index)], self._names)

    def __setitem__(self, index: Any, value: Any) -> None:
        self._codes[_plain(index)] = self._numbers(value)

    def __contains__(self, value: Any) -> bool:
        return self._numbers(value) in self._codes

    def __len__(self) -> int:
        return len(self._codes)

    def __iter__(self) -> Any:
        return iter(self._codes)

    def __bool__(self) -> bool:
        return bool(self._codes)

    def __index__(self) -> int:
        return self._codes.__index__()

    def __format__(self, form: str) -> str:
        return format(self._codes, form)

    def __repr__(self) -> str:
        return repr(self._codes)

    def _repr_inline_(self, width: int) -> str:
        """In the summary of a dataset, how many points have each name."""
        counts = {name: np.sum(self._codes == code) for code, name in enumerate(self._names)}
        return ", ".join(f"{count} {name}" for name, count in counts.items() if count)[:width]
