// Sorting, threads and error handling for the stages that run on the host under every back end.
#pragma once

#include <algorithm>
#include <future>
#include <new>
#include <system_error>
#include <vector>

#include "host.h"

// Returns what `work` returns, or -1 if memory or threads ran out: no exception may cross into Python.
template <class Work>
i64 guarded(Work work) {
  try {
    return work();
  } catch (const std::bad_alloc&) {
    return -1;
  } catch (const std::system_error&) {
    return -1;
  }
}

// Calls work(0) to work(count - 1), spread over up to `threads` threads.
template <class Work>
void in_parallel(i64 count, i64 threads, Work work) {
  threads = std::max<i64>(1, std::min(threads, count));
  const auto share = [&](i64 first) {
    for (i64 i = first; i < count; i += threads) work(i);
  };
  std::vector<std::future<void>> others;
  for (i64 thread = 1; thread < threads; thread++) others.push_back(std::async(std::launch::async, share, thread));
  share(0);
  for (auto& other : others) other.get();
}

// Sorts items that hold a 32-bit key above a 32-bit index. before(i, j) orders the indices of equal keys.
template <class Before>
void sort_items(std::vector<u64>& items, Before before) {
  const auto in_order = [&](u64 a, u64 b) { return (a ^ b) >> 32 ? a < b : before((u32)a, (u32)b); };
  if (items.size() < 1000) return std::sort(items.begin(), items.end(), in_order);
  std::vector<u64> sorted(items.size());
  for (int shift = 32; shift < 64; shift += 11) {
    u32 starts[2049] = {};
    for (const u64 item : items) starts[(item >> shift & 2047) + 1]++;
    for (int digit = 0; digit < 2048; digit++) starts[digit + 1] += starts[digit];
    for (const u64 item : items) sorted[starts[item >> shift & 2047]++] = item;
    items.swap(sorted);
  }
  for (auto first = items.begin(), end = first; first != items.end(); first = end) {
    for (end = first + 1; end != items.end() && *end >> 32 == *first >> 32;) ++end;
    if (end - first > 1) std::sort(first, end, in_order);
  }
}
