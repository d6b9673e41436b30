// What the binding files share. They only convert: the Python layer has checked every size.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include "engine.hpp"
#include "kalmanac/drivers/archive.hpp"

namespace kalmanac::bindings {

namespace py = pybind11;

using Doubles = py::array_t<double, py::array::c_style>;

inline std::vector<double> vector_of(const Doubles& array) {
  return {array.data(), array.data() + array.size()};
}

// A spec, with the Python objects that it points into.
template <class Spec>
struct Held {
  Spec spec;
  py::dict owner;
};

inline const Engine& engine_in(py::handle capsule) {
  const void* engine = PyCapsule_GetPointer(capsule.ptr(), kEngineCapsule);
  if (!engine) throw py::error_already_set();
  return *static_cast<const Engine*>(engine);
}

inline bool has(const py::dict& arrays, const char* name) {
  return arrays.contains(name) && !arrays[name].is_none();
}

// The data of a contiguous array, or null if there is none by that name. Never a converted copy,
// which would not outlive this call.
template <class Number>
Number* data_of(const py::dict& arrays, const char* name) {
  if (!has(arrays, name)) return nullptr;
  using Array = py::array_t<std::remove_const_t<Number>, py::array::c_style>;
  if (!py::isinstance<Array>(arrays[name])) throw py::type_error(name);
  return const_cast<Number*>(py::reinterpret_borrow<Array>(arrays[name]).data());
}

inline IndexList indices_of(const py::dict& parts, const char* name) {
  return {data_of<const int>(parts, name), static_cast<int>(py::len(parts[name]))};
}

// An array of shape (runs or 1, steps or 1, entries), with any strides.
inline Source source_of(const py::dict& arrays, const char* name) {
  if (!has(arrays, name)) return {};
  if (!py::isinstance<py::array_t<double>>(arrays[name])) throw py::type_error(name);
  const auto array = py::reinterpret_borrow<py::array_t<double>>(arrays[name]);
  const auto stride = [&](int axis) -> Index {
    return array.shape(axis) == 1 ? 0 : array.strides(axis) / Index{sizeof(double)};
  };
  return {array.data(), stride(0), stride(1), stride(2), array.shape(1)};
}

template <class Number, class Count>
Positions<Number, Count> positions_of(const py::dict& arrays) {
  return {data_of<Number>(arrays, "snapshot"), data_of<Number>(arrays, "u"),
          data_of<Number>(arrays, "t"),        data_of<Count>(arrays, "step"),
          data_of<Number>(arrays, "learned"),  data_of<Number>(arrays, "diffuse")};
}

inline py::dict arrays_of(const SavedStream& saved) {
  py::dict arrays;
  for (const auto& [name, values] : saved) {
    arrays[name.c_str()] =
        py::array_t<double>(static_cast<py::ssize_t>(values.size()), values.data());
  }
  return arrays;
}

inline SavedStream saved_from(const py::dict& arrays) {
  SavedStream saved;
  for (const auto& [name, values] : arrays) {
    const auto array = values.cast<py::array_t<double, py::array::c_style>>();
    saved[name.cast<std::string>()].assign(array.data(), array.data() + array.size());
  }
  return saved;
}

// Gives `state` and `restore` to a class that has `exchange`.
template <class Stateful>
void bind_state(py::class_<Stateful>& type) {
  type.def("state", [](Stateful& self) {
    SavedStream saved;
    Archive archive(saved, false);
    self.exchange(archive);
    return arrays_of(saved);
  });
  type.def("restore", [](Stateful& self, const py::dict& arrays) {
    SavedStream saved = saved_from(arrays);
    Archive archive(saved, true);
    self.exchange(archive);
    if (!archive.intact()) throw py::value_error("the saved state does not fit its settings");
  });
}

PolynomialSpread spread_of(const py::dict& parts, Function code, py::list& owner);

void bind_models(py::module_& module);
void bind_polynomial(py::module_& module);
void bind_drivers(py::module_& module);
void bind_diff(py::module_& module);
void bind_fitting(py::module_& module);
void bind_identify(py::module_& module);
void bind_longmemory(py::module_& module);
void bind_neural(py::module_& module);
void bind_control(py::module_& module);
void bind_optimize(py::module_& module);
void bind_stream(py::module_& module);
void bind_studies(py::module_& module);

}  // namespace kalmanac::bindings
