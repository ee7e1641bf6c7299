// Picks an instruction set, and runs queued launches in one call so that Python's lock is released once.

#include <chrono>

#include "host.h"

// The best that this processor runs: 0 for the baseline, 1 for AVX2, 2 for AVX-512.
EXPORT i64 best_instruction_set() {
#ifdef DISPATCH_X86
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma") || !__builtin_cpu_supports("bmi2")) return 0;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 2 : 1;
#else
  return 0;
#endif
}

static const Entry* entries([[maybe_unused]] i64 instruction_set) {
#ifdef DISPATCH_X86
  if (instruction_set) return instruction_set == 2 ? ENTRIES_avx512 : ENTRIES_avx2;
#endif
  return ENTRIES_baseline;
}

EXPORT const char* kernel_name(i64 kernel) { return ENTRIES_baseline[kernel].name; }
EXPORT i64 kernel_arguments(i64 kernel) { return ENTRIES_baseline[kernel].arguments; }

// words (count): for each launch a kernel's number, a stage's number, then the arguments. The time taken is
// added to seconds[stage].
EXPORT void run_queue(i64 instruction_set, const u64* words, i64 count, double* seconds) {
  const Entry* table = entries(instruction_set);
  auto before = std::chrono::steady_clock::now();
  for (const u64* end = words + count; words < end;) {
    const Entry& entry = table[words[0]];
    entry.call(words + 2);
    const auto after = std::chrono::steady_clock::now();
    seconds[words[1]] += std::chrono::duration<double>(after - before).count();
    before = after;
    words += 2 + entry.arguments;
  }
}
