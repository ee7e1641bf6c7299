// Error handling for the selection, which runs on the host under every back end.
#pragma once

#include <algorithm>
#include <new>
#include <vector>

#include "host.h"

// Returns what `work` returns, or -1 if memory ran out: no exception may cross into Python.
template <class Work>
i64 guarded(Work work) {
  try {
    return work();
  } catch (const std::bad_alloc&) {
    return -1;
  }
}
