// The Python module KALMANAC_MODULE, which holds nothing but a pointer to its engine.
#include <Python.h>

#include "kalmanac/forms/factored.hpp"
#include "target.hpp"

#define KALMANAC_JOIN(a, b) a##b
#define KALMANAC_INIT(name) KALMANAC_JOIN(PyInit_, name)

PyMODINIT_FUNC KALMANAC_INIT(KALMANAC_MODULE)() {
  namespace target = kalmanac::target;
  using Tiles = kalmanac::TileKernels<target::Tile>;
  static kalmanac::Engine engine{kalmanac::kLanes<target::Lanes>,
                                 target::kPackRegister,
                                 target::run_series,
                                 target::open_stream,
                                 target::open_dynamics,
                                 target::simulate,
                                 target::run_study,
                                 target::discretise,
                                 target::run_schur,
                                 target::draw_rows,
                                 {Tiles::dots, Tiles::add, Tiles::multiply, Tiles::downdate,
                                  target::kernels_for<kalmanac::UdForm, target::Single>}};
  static PyModuleDef definition{
      PyModuleDef_HEAD_INIT, "engine", nullptr, -1, nullptr, nullptr, nullptr, nullptr, nullptr};
  PyObject* module = PyModule_Create(&definition);
  if (!module) return nullptr;
  PyObject* capsule = PyCapsule_New(&engine, kalmanac::kEngineCapsule, nullptr);
  if (PyModule_AddObjectRef(module, "engine", capsule) < 0) Py_CLEAR(module);
  Py_XDECREF(capsule);
  return module;
}
