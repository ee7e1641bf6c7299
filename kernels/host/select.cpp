// The greedy selection: accept the candidates in order while their rays have quota.
//
// rows (count, cameras) are ray numbers or -1; fits (count, 4) are x, y, z and the error.

#include <cmath>

#include "tools.h"

constexpr int CANDIDATES_AHEAD = 16;  // that are fetched, to cover one miss of the cache

// Walks order (count) and moves the accepted candidates to its front. Returns how many there are.
// With `meet_once`, a candidate that shares two rays with an accepted match is that particle again.
EXPORT i64 accept_candidates(const int* rows, const double* fits, i64* order, i64 count,
                             i64 cameras, i64 rays, i64 quota, double min_separation,
                             i64 meet_once) {
  return guarded([&] {
    struct Use {
      i64 match, earlier;
    };
    std::vector<Use> uses;  // a linked list per ray, needed only if rays can be shared
    std::vector<i64> latest(quota > 1 ? rays : 0, -1);
    std::vector<char> flags(rays + 1);
    char* spent = flags.data() + 1;  // an absent camera, at -1, is never spent

    const auto conflict = [&](i64 a, i64 b) {
      int shared = 0;
      for (i64 c = 0; c < cameras; c++)
        shared += rows[a * cameras + c] >= 0 && rows[a * cameras + c] == rows[b * cameras + c];
      const double* p = fits + 4 * a;
      const double* q = fits + 4 * b;
      const double x = p[0] - q[0];
      const double y = p[1] - q[1];
      const double z = p[2] - q[2];
      return (meet_once && shared > 1) || std::sqrt(x * x + y * y + z * z) < min_separation;
    };

    i64 accepted = 0;
    for (i64 i = 0; i < count; i++) {
      if (i + CANDIDATES_AHEAD < count)
        __builtin_prefetch(rows + order[i + CANDIDATES_AHEAD] * cameras);
      const i64 candidate = order[i];
      const int* row = rows + candidate * cameras;
      bool free = true;
      for (i64 c = 0; c < cameras; c++)
        free &= !spent[row[c]];
      for (i64 c = 0; c < cameras && free && quota > 1; c++)
        for (i64 use = row[c] < 0 ? -1 : latest[row[c]]; use >= 0 && free; use = uses[use].earlier)
          free = !conflict(candidate, uses[use].match);
      if (!free) continue;
      order[accepted++] = candidate;
      for (i64 c = 0; c < cameras; c++) {
        if (row[c] < 0) continue;
        i64 served = 1;
        if (quota > 1) {
          for (i64 use = latest[row[c]]; use >= 0; use = uses[use].earlier)
            served++;
          uses.push_back({candidate, latest[row[c]]});
          latest[row[c]] = uses.size() - 1;
        }
        spent[row[c]] = served >= quota;
      }
    }
    return accepted;
  });
}
