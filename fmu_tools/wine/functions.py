"""Call a function in the host with the arguments that ctypes would take."""

import ctypes
import struct
from ctypes import c_char, c_char_p, c_double, c_int, c_uint8, c_uint64, c_void_p
from typing import Any

from fmu_tools.wine.host import Host

_BLOB = ctypes.POINTER(c_uint8)
_REFERENCE = type(ctypes.byref(c_uint8()))
_WARNING = 1


class Function:
    """Like a ctypes function. What a pointer leads to is copied to the host, and back.

    An integer is passed as it is, so it may be an address in the host. An array of strings or of
    binary values is translated. As in FMI, the sizes of binary values are the argument before it.
    """

    def __init__(self, host: Host, address: int, restype: Any, argtypes: list[Any]) -> None:
        self.address = address
        self.argtypes = argtypes
        self._host = host
        self._restype = restype

    def __call__(self, *arguments: Any) -> int | None:
        host = self._host
        # The strings are placed first, since they last and the copies do not.
        values = [self._plain(arguments, index) for index in range(len(arguments))]
        top, words, copies = host.top, [], {}
        for index, value in enumerate(values):
            if not isinstance(value, int):
                copy = copies[index] = host.allocate(c_char * ctypes.sizeof(value))
                copy.raw = bytes(value)
            words.append(host.address(copies[index]) if index in copies else value)
        result = host.call(self.address, *words)
        status, returned = c_int(result).value, {i: copy.raw for i, copy in copies.items()}
        host.top = top
        for index, content in returned.items():
            if content == bytes(values[index]):
                continue
            ctypes.memmove(ctypes.addressof(values[index]), content, len(content))
            # After a failure, the pointers may lead anywhere.
            if _holds_pointers(arguments[index]) and 0 <= status <= _WARNING:
                self._fetch(arguments[index], values[index], arguments[index - 1])
        if self._restype is c_int:
            return status
        return None if self._restype is None else result or None

    def _plain(self, arguments: tuple[Any, ...], index: int) -> Any:
        """Return the argument as a word, or as the object that it points to."""
        value, text = arguments[index], self._host.text
        if self.argtypes[index] is c_double:
            return struct.unpack("Q", struct.pack("d", value))[0]
        if isinstance(value, c_char_p | c_void_p):
            value = value.value
        if isinstance(value, int):
            return value
        if isinstance(value, bytes):
            return text(value)
        if isinstance(value, _REFERENCE):
            return value._obj  # type: ignore[attr-defined]
        if not isinstance(value, ctypes.Array):
            return value.contents if value else 0
        if not _holds_pointers(value):
            return value
        items = list(value)
        if value._type_ is _BLOB:
            sized = zip(items, arguments[index - 1], strict=True)
            items = [ctypes.string_at(blob, size) if blob else None for blob, size in sized]
        return (c_uint64 * len(items))(*(0 if item is None else text(item) for item in items))

    def _fetch(self, array: Any, addresses: Any, sizes: Any) -> None:
        for index, address in enumerate(addresses):
            if address and array._type_ is _BLOB:
                content = self._host.read(address, sizes[index])
                array[index] = (c_uint8 * len(content)).from_buffer_copy(content)
            elif address:
                array[index] = self._host.read(address)


def _holds_pointers(value: Any) -> bool:
    return isinstance(value, ctypes.Array) and value._type_ in (c_char_p, _BLOB)
