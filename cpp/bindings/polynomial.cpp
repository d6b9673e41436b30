// The tables of a polynomial's spread, and their sum as a graph.
#include "bindings.hpp"
#include "kalmanac/drivers/heap_memory.hpp"
#include "kalmanac/models/hermite.hpp"

namespace kalmanac::bindings {
namespace {

// A node of the tracer's Builder. Zeroed memory is node 0, which is the constant zero.
struct GraphNode {
  PyObject* apply;  // the builder's method
  int id;

  GraphNode with(const char* operation, const GraphNode& other) const {
    PyObject* method = apply ? apply : other.apply;
    return {method, method ? py::handle(method)(operation, id, other.id).cast<int>() : 0};
  }

  GraphNode operator*(const GraphNode& other) const { return with("multiply", other); }
  GraphNode& operator+=(const GraphNode& other) { return *this = with("add", other); }
};

// The nodes of the spread's lower triangle, by columns.
py::list trace_spread(py::handle apply, const py::dict& tables, int states, int outputs,
                      const py::list& P, const py::list& coefficients) {
  const auto nodes = [&](const py::list& ids) {
    std::vector<GraphNode> found;
    for (const py::handle id : ids) found.push_back({apply.ptr(), id.cast<int>()});
    return found;
  };
  py::list owner, triangle;
  const PolynomialSpread terms = spread_of(tables, {}, owner);
  HeapMemory<GraphNode> memory;
  GraphNode* spread = memory.take(outputs * outputs);
  HermiteSum<Shape<GraphNode>>(states, outputs, terms, memory)
      .sum(nodes(P).data(), nodes(coefficients).data(),
           [&](const GraphNode& entry, int i, int j) { spread[i * outputs + j] += entry; });
  for (int i = 0; i < outputs; ++i) {
    for (int j = i; j < outputs; ++j) triangle.append(spread[i * outputs + j].id);
  }
  return triangle;
}

}  // namespace

// The tables are arrays of int, with a row for each Factor or TermRange.
PolynomialSpread spread_of(const py::dict& parts, Function code, py::list& owner) {
  if (!has(parts, "degrees")) return {code, {}};
  auto* degrees = new std::vector<HermiteDegree>;
  owner.append(
      py::capsule(degrees, [](void* held) { delete static_cast<decltype(degrees)>(held); }));
  for (const py::handle entry : parts["degrees"]) {
    const auto degree = entry.cast<py::dict>();
    const IndexList factors = indices_of(degree, "factors"), ranges = indices_of(degree, "ranges");
    degrees->push_back({factors.count, reinterpret_cast<const Factor*>(factors.index), ranges.count,
                        reinterpret_cast<const TermRange*>(ranges.index)});
  }
  const IndexList terms = indices_of(parts, "monomial");
  return {{}, code, terms.count, terms.index, static_cast<int>(degrees->size()), degrees->data()};
}

void bind_polynomial(py::module_& module) { module.def("trace_spread", trace_spread); }

}  // namespace kalmanac::bindings
