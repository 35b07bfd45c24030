"""A stand-in for CuPy, on NumPy. It allows no more than CuPy does, and counts what it is asked to do.

Each function, method and keyword in the tables was looked up in CuPy's source; look up any that you add.
It is stricter than CuPy in one way: a host array or a list is no index, since CuPy would upload it in silence.
Our own kernels run from their CUDA source, through `host_cuda`.
"""

from contextlib import contextmanager
from types import ModuleType, SimpleNamespace

import numpy as np

import host_cuda

_REDUCTION = "axis keepdims"
# With the keywords that each may take. No reduction has `initial` or `where`.
_FUNCTIONS = {
    **dict.fromkeys(["all", "any", "argmax", "max", "mean", "min", "prod", "sum"], _REDUCTION),
    **dict.fromkeys(["concatenate", "count_nonzero", "cumsum", "repeat", "split", "stack", "take"], "axis"),
    **dict.fromkeys(["array_equal", "broadcast_to", "clip", "column_stack", "copy", "dot", "einsum"], ""),
    **dict.fromkeys(["flatnonzero", "hstack", "moveaxis", "outer", "swapaxes", "vdot", "vstack", "where"], ""),
    **dict.fromkeys(["empty_like", "full_like", "ones_like", "zeros_like"], "dtype shape"),
    **dict.fromkeys(["diag", "tril", "triu"], "k"),
    **dict.fromkeys(["diagonal", "trace"], "offset axis1 axis2"),
    **dict.fromkeys(["argsort", "sort"], "axis kind"),
    "searchsorted": "side",
    "take_along_axis": "axis",
    "transpose": "axes",
}
_LINALG = {
    **dict.fromkeys(["solve"], ""),
    **dict.fromkeys(["eigh"], "UPLO"),
    "norm": "ord axis keepdims",
    "qr": "mode",
    "svd": "full_matrices compute_uv",
}
_METHODS = {
    **dict.fromkeys(["all", "any", "argmax", "max", "mean", "min", "prod", "sum"], _REDUCTION),
    **dict.fromkeys(["copy", "fill", "reshape", "swapaxes", "transpose"], ""),
    **dict.fromkeys(["diagonal", "trace"], "offset axis1 axis2"),
    **dict.fromkeys(["cumsum", "take"], "axis"),
    "astype": "copy",
}
_ARITHMETIC = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "floordiv": "floor_divide"}
_ARITHMETIC |= {"mod": "remainder", "pow": "power", "matmul": "matmul", "and": "bitwise_and", "or": "bitwise_or"}
_OTHER_OPERATORS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal"}
_OTHER_OPERATORS |= {"ne": "not_equal", "neg": "negative", "abs": "absolute", "invert": "invert"}
_UFUNCS = {*_ARITHMETIC.values(), *_OTHER_OPERATORS.values()}
_UFUNCS |= {"exp", "isfinite", "log", "maximum", "minimum", "sign", "sqrt", "square"}


class Counts:
    """What CuPy would do, by its source.

    `launches` are kernels, those of a graph and CuPy's hidden copies among them; a view is none. `calls` count a
    graph as one. `transfers` and `bytes` go to or from the host, and `waits` are those that stop it until the device
    is idle. `looped` are the matrices that go to cuSOLVER one at a time.
    """

    def reset(self):
        self.launches = self.transfers = self.bytes = self.waits = self.looped = self._spared = 0

    @property
    def calls(self):
        return self.launches - self._spared

    def graph(self, kernels):
        self.launches += kernels
        self._spared += kernels - 1

    def transfer(self, array):
        self.transfers += 1
        self.bytes += array.nbytes


counts = Counts()
counts.reset()
host_cuda.Graph.on_launch = counts.graph
_errors = SimpleNamespace(linalg="ignore")


def _unwrapped(thing):
    if isinstance(thing, np.ndarray):
        raise TypeError("a host array reached the device")
    if isinstance(thing, list | tuple):
        return (list if isinstance(thing, list) else tuple)(map(_unwrapped, thing))
    return thing._hidden if isinstance(thing, DeviceArray) else thing


def _operand(thing):
    if isinstance(thing, list | tuple):
        raise TypeError("a list reached the device")
    return _unwrapped(thing)


def _index(index):
    return tuple(map(_operand, index if isinstance(index, tuple) else (index,)))


def _wrapped(result):
    """Even one number stays on the device, and a tuple has no named fields."""
    if isinstance(result, list | tuple):
        return (list if isinstance(result, list) else tuple)(map(_wrapped, result))
    return None if result is None else DeviceArray(np.asarray(result))


def _run(function, allowed, args, kwargs):
    if refused := set(kwargs) - set(allowed.split()):
        raise TypeError(f"{function.__name__} on the device takes no {sorted(refused)}")
    args = _unwrapped(args)
    result = function(*args, **{name: _unwrapped(value) for name, value in kwargs.items()})
    owner = args[0] if args and isinstance(args[0], np.ndarray) and "out" not in kwargs else None
    counts.launches += not (owner is not None and isinstance(result, np.ndarray) and np.may_share_memory(result, owner))
    return _wrapped(result)


def _launches_before_product(left, right):
    """cuBLAS takes a transposed matrix, but CuPy copies a transposed stack, and lists the addresses of a broadcast."""
    if max(left.ndim, right.ndim) <= 2:
        return sum(not each.flags.forc for each in (left, right))
    return sum(not each.flags.c_contiguous for each in (left, right)) + 3 * (left.shape[:-2] != right.shape[:-2])


def _linalg(name, args, kwargs):
    shape = args[0].shape
    if name == "solve" and args[1].ndim > 1 and shape[:-1] != args[1].shape[:-1]:
        raise ValueError("solve on the device does not broadcast")
    if name != "norm":
        batched = len(shape) > 2 and max(shape[-2:]) <= {"qr": 0, "svd": 32, "solve": 256}.get(name, np.inf)
        turns = 1 if batched else int(np.prod(shape[:-2]))
        counts.looped += 0 if batched else turns
        counts.launches += 6 * turns - 1  # a lower bound: copies in and out, and the library's own kernels
        counts.waits += turns * (_errors.linalg == "raise")
    try:
        return _run(getattr(np.linalg, name), _LINALG[name], args, kwargs)
    except np.linalg.LinAlgError:
        if _errors.linalg == "raise" or name != "solve":
            raise
        return DeviceArray(np.ones(args[-1].shape))  # no error, and no NaN to betray it


class DeviceArray:
    __cuda_array_interface__ = None
    __hash__ = None

    def __init__(self, hidden):
        self._hidden = hidden
        for name in ("shape", "dtype", "ndim", "size", "nbytes", "itemsize", "strides"):
            setattr(self, name, getattr(hidden, name))

    @property
    def data(self):
        return SimpleNamespace(ptr=self._hidden.ctypes.data)

    def __array__(self, *args, **kwargs):
        raise TypeError("a device array was read on the host")

    def __array_function__(self, function, types, args, kwargs):
        name = function.__name__
        if function.__module__ == "numpy.linalg" and name in _LINALG:
            return _linalg(name, args, kwargs)
        if function.__module__ == "numpy" and name in _FUNCTIONS:
            return _run(function, _FUNCTIONS[name], args, kwargs)
        return NotImplemented

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        if method == "at" and ufunc is np.add:
            counts.launches += 1
            return ufunc.at(_operand(inputs[0]), _index(inputs[1]), _operand(inputs[2]))
        if method != "__call__" or ufunc.__name__ not in _UFUNCS:
            return NotImplemented
        for each in inputs:
            _operand(each)
        if ufunc is np.matmul:
            counts.launches += _launches_before_product(*map(_operand, inputs))
        with np.errstate(all="ignore"):
            return _run(ufunc, "out dtype", inputs, kwargs)

    def __getitem__(self, index):
        index = _index(index)
        counts.launches += any(isinstance(each, np.ndarray) for each in index)
        return _wrapped(self._hidden[index])

    def __setitem__(self, index, values):
        counts.launches += 1
        self._hidden[_index(index)] = _operand(values)

    def __len__(self):
        return len(self._hidden)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    @property
    def T(self):
        return DeviceArray(self._hidden.T)

    def ravel(self):
        """Unlike NumPy's, it may give a view with gaps."""
        return self.reshape(-1)

    def get(self):
        counts.transfer(self)
        counts.waits += 1
        return self._hidden.copy()


def _define_methods():
    def define(name, function, *first):
        setattr(DeviceArray, name, lambda *args, **kwargs: function(*first, *args, **kwargs))

    for name, allowed in _METHODS.items():
        define(
            name,
            lambda f, keywords, *args, **kwargs: _run(f, keywords, args, kwargs),
            getattr(np.ndarray, name),
            allowed,
        )
    for name, ufunc in (_ARITHMETIC | _OTHER_OPERATORS).items():
        define(f"__{name}__", getattr(np, ufunc))
    for name, ufunc in _ARITHMETIC.items():
        define(f"__r{name}__", lambda f, self, other: f(other, self), getattr(np, ufunc))
        define(f"__i{name}__", lambda f, self, other: f(self, other, out=self), getattr(np, ufunc))
    # Each of these waits for the device.
    for name in ("__bool__", "__float__", "__int__", "item", "tolist"):
        define(name, lambda f, self: f(self.get()), getattr(np.ndarray, name))


_define_methods()


def _asarray(array, dtype=None):
    if isinstance(array, DeviceArray):
        return array.astype(dtype or array.dtype, copy=False)
    uploaded = DeviceArray(np.array(array, dtype))
    counts.transfer(uploaded)
    return uploaded


def _empty(shape, dtype=float):
    return DeviceArray(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 1, dtype))


def _creator(function):
    return lambda *args, **kwargs: _run(function, "dtype", args, kwargs)


def _transform(function):
    return lambda array, shape: _run(function, "", (array, shape, range(len(shape))), {})


class _RawKernel(host_cuda.RawKernel):
    def __call__(self, grid, block, arguments, shared_mem=0):
        counts.launches += host_cuda.current_stream().graph is None
        super().__call__(grid, block, _unwrapped(arguments), shared_mem)


_DEVICE = SimpleNamespace(
    attributes={"MultiProcessorCount": 1, "MaxSharedMemoryPerBlockOptin": host_cuda.SHARED_BYTES},
    id=0,
    cublas_handle=1,
    cusolver_handle=1,
)


@contextmanager
def _errstate(*, linalg):
    before, _errors.linalg = _errors.linalg, linalg
    try:
        yield
    finally:
        _errors.linalg = before


def _module(name, **contents):
    module = ModuleType(name)
    vars(module).update(contents)
    return module


MODULES = {
    module.__name__: module
    for module in (
        _module(
            "cupy",
            ndarray=DeviceArray,
            asarray=_asarray,
            asnumpy=DeviceArray.get,
            empty=_empty,
            ascontiguousarray=_creator(np.ascontiguousarray),
            **{name: _creator(getattr(np, name)) for name in ("arange", "eye", "full", "ones", "zeros")},
            get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 0),
            from_dlpack=lambda source: DeviceArray(source.array),
            RawKernel=_RawKernel,
            __version__="stand-in",
            fft=SimpleNamespace(**{name: _transform(getattr(np.fft, name)) for name in ("rfftn", "irfftn")}),
            cuda=SimpleNamespace(
                Device=lambda: _DEVICE,
                Stream=host_cuda.Stream,
                get_current_stream=host_cuda.current_stream,
                runtime=SimpleNamespace(
                    getDeviceCount=lambda: 1,
                    getDeviceProperties=lambda _: {"name": b"stand-in"},
                    runtimeGetVersion=lambda: 0,
                    deviceSynchronize=lambda: None,
                    memGetInfo=lambda: (2**35, 2**35),
                ),
            ),
        ),
        _module("cupyx", errstate=_errstate),
    )
}
