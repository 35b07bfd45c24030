"""A stand-in for a device's array module. It refuses to mix with host arrays, and counts what it is asked to do."""

from types import SimpleNamespace

import numpy as np


def _plain(thing):
    if isinstance(thing, np.ndarray):
        raise TypeError("a host array reached the device")
    return thing.hidden if isinstance(thing, DeviceArray) else thing


class DeviceArray:
    def __init__(self, hidden):
        self.hidden, self.shape, self.dtype = hidden, hidden.shape, hidden.dtype
        self.size, self.nbytes, self.fill = hidden.size, hidden.nbytes, hidden.fill

    def __array__(self, *args, **kwargs):
        raise TypeError("a device array was read on the host")

    def __getitem__(self, index):
        return DeviceArray(self.hidden[_plain(index)])

    def __setitem__(self, index, values):
        self.hidden[_plain(index)] = _plain(values)

    def __iadd__(self, other):
        self.hidden += _plain(other)
        return self

    def reshape(self, *shape):
        return DeviceArray(self.hidden.reshape(*shape))

    def swapaxes(self, first, second):
        return DeviceArray(self.hidden.swapaxes(first, second))


class StrictArrays:
    def __init__(self):
        self.matmuls = self.transfers = 0
        self.add = SimpleNamespace(at=lambda *args: np.add.at(*map(_plain, args)))

    def zeros(self, shape):
        return DeviceArray(np.zeros(shape))

    empty = zeros

    def matmul(self, left, right):
        self.matmuls += 1
        return DeviceArray(_plain(left) @ _plain(right))

    def asarray(self, host):
        self.transfers += 1
        return DeviceArray(np.array(host))

    def asnumpy(self, device):
        self.transfers += 1
        return device.hidden.copy()
