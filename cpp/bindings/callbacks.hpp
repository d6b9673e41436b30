// Model functions that stay in Python.
//
// No exception crosses the engine. The first one is kept, this call and every later one gives NaN,
// the filter stops as it would for any NaN, and `rethrow_from_callback` then raises it.
#pragma once

#include <memory>

#include "bindings.hpp"

namespace kalmanac::bindings {

// Builds the Function that a dict describes. What it points to is added to `owner`.
Function make_function(py::handle description, int lanes, const ModelSpec& model, py::list& owner);

bool callback_failed();
void rethrow_from_callback();

}  // namespace kalmanac::bindings
