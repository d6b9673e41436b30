// Calls a Python function of a vector, with as little overhead as its result allows.
#pragma once

#include <vector>

#include "bindings.hpp"
#include "fast_arguments.hpp"

namespace kalmanac::bindings {

// Entries are `stride` apart.
inline py::object new_vector(const double* entries, int count, int stride = 1) {
  npy_intp size = count;
  auto array = py::reinterpret_steal<py::object>(PyArray_SimpleNew(1, &size, NPY_DOUBLE));
  if (!array) throw py::error_already_set();
  auto* out = static_cast<double*>(PyArray_DATA(reinterpret_cast<PyArrayObject*>(array.ptr())));
  for (int i = 0; i < count; ++i) out[i] = entries[i * stride];
  return array;
}

// Described as (function, args, convert). convert(result) checks and flattens any result that is
// not plainly of the right shape.
class PythonFunction {
 public:
  PythonFunction(py::handle description, int variables, int rows, int columns)
      : variables_(variables), rows_(rows), columns_(columns) {
    if (description.is_none()) return;
    const auto parts = description.cast<py::tuple>();
    function_ = parts[0];
    extra_ = parts[1].cast<py::tuple>();
    convert_ = parts[2];
  }

  explicit operator bool() const { return static_cast<bool>(function_); }

  // `second`, if given, follows x among the arguments.
  void operator()(const double* x, double* out, py::handle second = {}) {
    const py::object point = new_vector(x, variables_);
    arguments_.assign(1, point.ptr());
    if (second) arguments_.push_back(second.ptr());
    for (const py::handle extra : extra_) arguments_.push_back(extra.ptr());
    const auto result = py::reinterpret_steal<py::object>(
        PyObject_Vectorcall(function_.ptr(), arguments_.data(), arguments_.size(), nullptr));
    if (!result) throw py::error_already_set();
    const int size = rows_ * columns_;
    const bool plain = rows_ == 1 ? read_vector(result.ptr(), size, out)
                                  : read_matrix(result.ptr(), rows_, columns_, out);
    if (!plain && !read_vector(convert_(result).ptr(), size, out)) throw py::type_error("convert");
  }

 private:
  int variables_, rows_, columns_;
  py::object function_, convert_;
  py::tuple extra_;
  std::vector<PyObject*> arguments_;
};

// The compiled code that a dict describes, or none.
inline Function compiled_function(py::handle description) {
  if (description.is_none()) return {};
  const auto parts = description.cast<py::dict>();
  return {reinterpret_cast<Function::Code>(parts["address"].cast<std::uintptr_t>()),
          data_of<const double>(parts, "constants"), false, parts["points"].cast<int>()};
}

}  // namespace kalmanac::bindings
