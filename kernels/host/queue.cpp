// Picks an instruction set, and runs queued launches in one call so that Python's lock is released
// once.

#include <chrono>
#include <thread>
#include <vector>

#include "host.h"

#ifdef DISPATCH_X86
#include <cpuid.h>
#endif

// The best that this processor runs: 0 for the baseline, 1 for AVX2, 2 for AVX-512.
EXPORT i64 best_instruction_set() {
#ifdef DISPATCH_X86
  // Zig's __builtin_cpu_supports always says no, so the processor and the system are asked.
  constexpr u32 AVX_STATE = 0x06, AVX512_STATE = 0xe6;  // registers that the system must save
  const auto has = [](u32 bits, u32 wanted) { return (bits & wanted) == wanted; };
  u32 a, b, c, d, state;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_FMA | bit_POPCNT)) return 0;
  __asm__ volatile("xgetbv" : "=a"(state), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 0;
  if (!has(state, AVX_STATE) || !has(b, bit_AVX2 | bit_BMI2)) return 0;
  return has(state, AVX512_STATE) && has(b, bit_AVX512F | bit_AVX512DQ) ? 2 : 1;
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

thread_local Share share;

static void run_share(const Entry& entry, const u64* arguments, i64 index, i64 threads) {
  share = {index, threads};
  entry.call(arguments);
  share = {};
}

// The shares for which no thread can be started are run here.
static void spread(const Entry& entry, const u64* arguments, i64 threads) {
  std::vector<std::thread> others;
  i64 started = 0;
  try {
    others.reserve(threads);
    for (; started < threads - 1; started++)
      others.emplace_back(run_share, entry, arguments, started, threads);
  } catch (const std::exception&) {
  }
  for (; started < threads; started++)
    run_share(entry, arguments, started, threads);
  for (std::thread& other : others)
    other.join();
}

// words (count): for each launch a kernel's number, a stage's number, a count of threads, then the
// arguments. The time taken is added to seconds[stage].
EXPORT void run_queue(i64 instruction_set, const u64* words, i64 count, double* seconds) {
  const Entry* table = entries(instruction_set);
  auto before = std::chrono::steady_clock::now();
  for (const u64* end = words + count; words < end;) {
    const Entry& entry = table[words[0]];
    const i64 threads = words[2];
    if (threads > 1)
      spread(entry, words + 3, threads);
    else
      entry.call(words + 3);
    const auto after = std::chrono::steady_clock::now();
    seconds[words[1]] += std::chrono::duration<double>(after - before).count();
    before = after;
    words += 3 + entry.arguments;
  }
}
