// The kernels for one instruction set. CMake compiles this file once per set, naming the table by
// ENTRIES.
//
// Everything else has internal linkage, so the linker cannot swap in a function built for a newer
// processor.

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
#include "strips.h"

#include "../devices/loops.cuh"
#include "../devices/scan.cu"
#include "../devices/sort.cu"
#include "../matching/common.cuh"
#include "../matching/order.cu"
#include "../matching/cull.cu"
#include "../matching/traverse.cu"
#include "../matching/cross.cu"
#include "../matching/segment.cu"
#include "../matching/enumerate.cu"
#include "../matching/narrow.cu"
#include "../matching/sheets.cu"
#include "../matching/depths.cu"
#include "../matching/expand.cu"
#include "../matching/fit.cu"
#include "../matching/ranking.cu"
#include "../matching/beliefs.cu"
#include "../reconstruction/images.cu"
#include "../reconstruction/spots.cu"
#include "../reconstruction/particles.cu"
#include "../reconstruction/streaks.cu"
#include "../reconstruction/peaks.cu"
#include "../reconstruction/duplicates.cu"
#include "../tracking/neighbours.cu"
#include "../tracking/local_fit.cu"
#include "../tracking/steps.cu"
#include "../tracking/smoothing.cu"

template <class T>
T unpack(const u64& word) {
  T value;
  __builtin_memcpy(&value,
                   std::is_class_v<T> || std::is_floating_point_v<T> ? (const void*)word : &word,
                   sizeof value);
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
#include "entries.h"
    ENTRY(fill_zero),       ENTRY(copy_bytes),      ENTRY(scan<int>),
    ENTRY(scan<i64>),       ENTRY(sort_digit<u32>), ENTRY(sort_digit<u64>),
    ENTRY(group_keys<u32>), ENTRY(group_keys<u64>), {nullptr, 0, nullptr},
};
