"""Pickled values over a pipe. Arrays are written from where they lie, and read into memory that they then keep."""

import pickle
import struct
from typing import IO, Any

Frames = list[bytearray] | list[memoryview]
"""A pickle, and then its arrays."""


def packed(value: Any) -> Frames:
    buffers: list[pickle.PickleBuffer] = []
    header = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return [memoryview(header), *(buffer.raw() for buffer in buffers)]


def unpacked(frames: Frames) -> Any:
    return pickle.loads(frames[0], buffers=frames[1:])


def send(stream: IO[bytes], frames: Frames) -> None:
    stream.write(struct.pack(f"{len(frames) + 1}q", len(frames), *map(len, frames)))
    for frame in frames:
        stream.write(frame)
    stream.flush()


def receive(stream: IO[bytes]) -> Frames:
    """Read the frames of one message. Raises EOFError once the other end has gone."""
    (count,) = struct.unpack("q", _read(stream, 8))
    sizes = struct.unpack(f"{count}q", _read(stream, 8 * count))
    return [_read(stream, size) for size in sizes]


def _read(stream: Any, size: int) -> bytearray:
    content = bytearray(size)
    if stream.readinto(content) < size:
        raise EOFError
    return content
