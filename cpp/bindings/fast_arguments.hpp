// Arguments of per-sample calls, read with the C APIs of Python and NumPy. pybind11's conversions
// would cost more than the filter step itself.
#pragma once

#define PY_ARRAY_UNIQUE_SYMBOL kalmanac_numpy_api
#ifndef KALMANAC_IMPORTS_NUMPY
#define NO_IMPORT_ARRAY
#endif
#define NPY_NO_DEPRECATED_API NPY_1_7_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>

#include <array>
#include <cmath>
#include <cstring>

namespace kalmanac::bindings {

// Matches a vectorcall's arguments to `names`, of which the first `required` must be given. The
// others default to None. Returns false with an exception set if they do not fit.
template <std::size_t N>
bool match_arguments(const char* function, const std::array<const char*, N>& names,
                     std::size_t required, PyObject* const* args, Py_ssize_t positional,
                     PyObject* keywords, std::array<PyObject*, N>& out) {
  const auto refuse = [&](const char* format, auto detail) {
    PyErr_Format(PyExc_TypeError, format, function, detail);
    return false;
  };
  if (positional > Py_ssize_t{N}) return refuse("%s() takes at most %zu arguments", N);
  out.fill(nullptr);
  for (Py_ssize_t i = 0; i < positional; ++i) out[static_cast<std::size_t>(i)] = args[i];
  for (Py_ssize_t k = 0; keywords && k < PyTuple_GET_SIZE(keywords); ++k) {
    PyObject* keyword = PyTuple_GET_ITEM(keywords, k);
    std::size_t i = 0;
    while (i < N && PyUnicode_CompareWithASCIIString(keyword, names[i]) != 0) ++i;
    if (i == N) return refuse("%s() got an unexpected keyword argument %R", keyword);
    if (out[i]) return refuse("%s() got multiple values for argument %R", keyword);
    out[i] = args[positional + k];
  }
  for (std::size_t i = 0; i < N; ++i) {
    if (!out[i] && i < required) return refuse("%s() is missing the argument '%s'", names[i]);
    if (!out[i]) out[i] = Py_None;
  }
  return true;
}

inline bool read_number(PyObject* object, double& out) {
  if (PyFloat_Check(object)) {
    out = PyFloat_AS_DOUBLE(object);
    return true;
  }
  if (!PyLong_CheckExact(object)) return false;
  int overflow = 0;
  out = static_cast<double>(PyLong_AsLongLongAndOverflow(object, &overflow));
  return overflow == 0;
}

// Copies a float64 vector, a list or tuple of numbers, or a lone number. Returns false, with no
// exception, for anything else; that includes masked arrays.
inline bool read_vector(PyObject* object, Py_ssize_t size, double* out) {
  if (PyArray_CheckExact(object)) {
    auto* array = reinterpret_cast<PyArrayObject*>(object);
    if (PyArray_TYPE(array) != NPY_DOUBLE || !PyArray_ISNOTSWAPPED(array) ||
        PyArray_NDIM(array) != 1 || PyArray_DIM(array, 0) != size) {
      return false;
    }
    const char* data = PyArray_BYTES(array);
    const npy_intp stride = PyArray_STRIDE(array, 0);
    for (Py_ssize_t i = 0; i < size; ++i) std::memcpy(out + i, data + i * stride, sizeof(double));
    return true;
  }
  if (!PyList_CheckExact(object) && !PyTuple_CheckExact(object)) {
    return size == 1 && read_number(object, *out);
  }
  if (PySequence_Fast_GET_SIZE(object) != size) return false;
  for (Py_ssize_t i = 0; i < size; ++i) {
    if (!read_number(PySequence_Fast_GET_ITEM(object, i), out[i])) return false;
  }
  return true;
}

// The same for a float64 matrix, which is copied row by row.
inline bool read_matrix(PyObject* object, Py_ssize_t rows, Py_ssize_t columns, double* out) {
  auto* array = reinterpret_cast<PyArrayObject*>(object);
  if (!PyArray_CheckExact(object) || PyArray_TYPE(array) != NPY_DOUBLE ||
      !PyArray_ISCARRAY_RO(array) || PyArray_NDIM(array) != 2 || PyArray_DIM(array, 0) != rows ||
      PyArray_DIM(array, 1) != columns) {
    return false;
  }
  std::memcpy(out, PyArray_DATA(array), sizeof(double) * static_cast<std::size_t>(rows * columns));
  return true;
}

// None becomes NaN; any other value must be finite.
inline bool read_optional_number(PyObject* object, double& out) {
  out = NAN;
  return object == Py_None || (read_number(object, out) && std::isfinite(out));
}

}  // namespace kalmanac::bindings
