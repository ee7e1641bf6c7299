// The kernels for one instruction set. CMake compiles this file once per set, naming the table by ENTRIES.
//
// Everything else has internal linkage, so the linker cannot swap in a function built for a newer processor.

#include <math.h>

#include <type_traits>
#include <utility>
#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "host.h"

namespace {

#include "lanes.h"
#include "primitives.h"

#include "../common.cuh"
#include "../cull.cu"
#include "../traverse.cu"
#include "../cross.cu"
#include "../segment.cu"
#include "../enumerate.cu"
#include "../narrow.cu"
#include "../expand.cu"
#include "../fit.cu"

template <class T>
T unpack(const u64& word) {
  T value;
  __builtin_memcpy(&value, std::is_class_v<T> || std::is_floating_point_v<T> ? (const void*)word : &word, sizeof value);
  return value;
}

template <class... Arguments, size_t... Index>
void call(void (*kernel)(Arguments...), const u64* words, std::index_sequence<Index...>) {
  kernel(unpack<Arguments>(words[Index])...);
}

template <class... Arguments>
constexpr size_t arity(void (*)(Arguments...)) {
  return sizeof...(Arguments);
}

template <auto kernel>
constexpr Entry entry(const char* name) {
  return {name, arity(kernel),
          [](const u64* words) { call(kernel, words, std::make_index_sequence<arity(kernel)>()); }};
}

}  // namespace

#define ENTRY(kernel) entry<kernel>(#kernel)

const Entry ENTRIES[] = {
    ENTRY(fill_zero),  ENTRY(scan<int>),       ENTRY(scan<i64>),    ENTRY(sort_digit),    ENTRY(list_rays),
    ENTRY(cull_rays),  ENTRY(traverse_rays),   ENTRY(cross_voxels), ENTRY(mark_fresh),    ENTRY(drop_repeats),
    ENTRY(find_runs),  ENTRY(keep_voxels),     ENTRY(sum_visits),   ENTRY(multiply_runs), ENTRY(gather_runs),
    ENTRY(link_pairs), ENTRY(link_tuples),     ENTRY(narrow_links), ENTRY(name_tuples),   ENTRY(expand_voxels),
    ENTRY(fit_tuples), ENTRY(drop_equal_rows), ENTRY(count_before), ENTRY(pack_rows),     {nullptr, 0, nullptr},
};
