// The Python module: finds a kernel by its name, and runs a job of jobs.py without the GIL.
#include <nanobind/nanobind.h>
#include <nanobind/stl/string_view.h>
#include <nanobind/stl/vector.h>

#include <cstring>
#include <stdexcept>
#include <string>

#include "dealing.h"
#include "gil.h"
#include "threads.h"

namespace nb = nanobind;

namespace gpulls {
namespace {

struct Lists {
  std::string_view name;
  std::vector<const Compiled*> by_type[4];  // in the order of TYPES in declarations.py
};

template <InstructionSet Set, int... Families>
Lists lists(std::string_view name) {
  return {name,
          {{compiled<Set, float32, Families>()...},
           {compiled<Set, float64, Families>()...},
           {compiled<Set, complex64, Families>()...},
           {compiled<Set, complex128, Families>()...}}};
}

// Those that were built and that this processor runs, fastest first.
const std::vector<Lists>& usable_sets() {
  static const auto sets = [] {
    std::vector<Lists> found;
#ifdef GPULLS_HAS_avx512
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("fma")) {
      found.push_back(lists<avx512, GPULLS_FAMILIES>("avx512"));
    }
#endif
#ifdef GPULLS_HAS_avx2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
      found.push_back(lists<avx2, GPULLS_FAMILIES>("avx2"));
    }
#endif
#ifdef GPULLS_HAS_baseline
    found.push_back(lists<baseline, GPULLS_FAMILIES>("baseline"));
#endif
    return found;
  }();
  return sets;
}

void require(bool condition, std::string_view kernel) {
  if (condition) return;
  throw std::invalid_argument("the kernel " + std::string(kernel) +
                              " was not compiled as it is declared; reinstall gpulls");
}

const Compiled& find(std::string_view name, size_t type, size_t set) {
  const Compiled* found = nullptr;
  for (const Compiled* kernel : usable_sets().at(set).by_type[type % 4]) {
    for (; !found && kernel->name; ++kernel) found = kernel->name == name ? kernel : nullptr;
  }
  require(found, name);
  return *found;
}

std::vector<Index> words_of(const nb::bytes& bytes, Index expected, std::string_view kernel) {
  require(Index(bytes.size()) == expected, kernel);
  std::vector<Index> words(bytes.size() / sizeof(Index));
  std::memcpy(words.data(), bytes.c_str(), bytes.size());
  return words;
}

Index least_size(std::string_view name, size_t type, nb::bytes settings) {
  const Compiled& kernel = find(name, type, 0);
  return kernel.least_size(words_of(settings, kernel.settings_bytes, name).data());
}

// The caller holds the array for as long as the address is in use.
char* address_of(nb::handle array) {
  Py_buffer view;
  if (PyObject_GetBuffer(array.ptr(), &view, PyBUF_STRIDES) != 0) throw nb::python_error();
  char* const address = static_cast<char*>(view.buf);
  PyBuffer_Release(&view);
  return address;
}

// `arrays` has an array or None for each operand, whose `data` comes as an offset from that.
void run(std::string_view name, size_t type, nb::bytes packed, nb::tuple arrays, size_t set,
         int threads) {
  const Compiled& kernel = find(name, type, set);
  require(int(arrays.size()) == kernel.operands, name);
  std::vector<Index> words = words_of(packed, kernel.job_bytes, name);
  Index* data = words.data() + sizeof(Grid) / sizeof(Index);
  for (nb::handle array : arrays) {
    if (!array.is_none()) *data += reinterpret_cast<Index>(address_of(array));
    data += sizeof(Strides) / sizeof(Index);
  }
  WithoutGil released;
  run_job(*reinterpret_cast<const Grid*>(words.data()), kernel, threads,
          [&] { released.check_signals(); });
}

// The arrays are contiguous: the keys of int64, and the rest of int32. With no `order`, it counts.
void deal(nb::handle values, Index least, nb::handle cursors, Index first, nb::handle order) {
  const Keys keys{reinterpret_cast<Index*>(address_of(values)), Index(nb::len(values)), least,
                  Index(nb::len(cursors))};
  auto* const each = reinterpret_cast<std::int32_t*>(address_of(cursors));
  auto* const rows = order.is_none() ? nullptr : reinterpret_cast<std::int32_t*>(address_of(order));
  const Index places = rows ? nb::len(order) : 0;
  const WithoutGil released;
  rows ? deal_rows(keys, each, first, rows, places) : count_keys(keys, each);
}

}  // namespace
}  // namespace gpulls

NB_MODULE(_native, module) {
  module.def("run", &gpulls::run);
  module.def("deal", &gpulls::deal, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().none());
  module.def("least_size", &gpulls::least_size);
  module.def("lanes", [](std::string_view name, size_t type, size_t set) {
    return gpulls::find(name, type, set).lanes;
  });
  module.def("instruction_sets", [] {
    std::vector<std::string_view> names;
    for (const auto& set : gpulls::usable_sets()) names.push_back(set.name);
    return names;
  });
}
