// Joint selection: belief propagation over "each ray serves at most one candidate".
//
// rows (count, cameras) are ray numbers or -1. odds (count) weigh each candidate against its rays being
// strays.

#include <cmath>

#include "tools.h"

// Fills order (count) by ray numbers, so that sums do not depend on the order in which candidates were found.
EXPORT i64 order_candidates(const int* rows, i64 count, i64 cameras, i64* order) {
  return guarded([&] {
    std::vector<u64> items(count);
    for (i64 i = 0; i < count; i++) {
      const int* first = std::find_if(rows + i * cameras, rows + (i + 1) * cameras, [](int ray) { return ray >= 0; });
      items[i] = (u64)*first << 32 | i;
    }
    sort_items(items, [&](i64 a, i64 b) {
      return std::lexicographical_compare(rows + a * cameras, rows + (a + 1) * cameras, rows + b * cameras,
                                          rows + (b + 1) * cameras);
    });
    for (i64 i = 0; i < count; i++) order[i] = (u32)items[i];
    return 0;
  });
}

namespace {

// The claims that candidates make on one ray. They span too many decades to subtract the largest from a sum.
struct Claims {
  double largest = 0, others = 1;  // 1 is the claim that the ray is a stray

  void add(double claim) {
    others += std::min(largest, claim);
    largest = std::max(largest, claim);
  }
  double without(double claim) const { return (largest - claim) + others; }
};

struct alignas(32) Ray {
  Claims by_round[2];  // the last round's and this one's take turns
};

// CAMERAS is the number of cameras where that is known when compiling, which lets the loops unroll, or else
// 0.
template <int CAMERAS>
void run_round(const int* rows, const double* odds, i64 count, i64 given_cameras, Ray* rays, int now,
               double* __restrict claims, double* __restrict beliefs) {
  const i64 cameras = CAMERAS ? CAMERAS : given_cameras;
  for (i64 i = 0; i < count; i++) {
    const int *row = rows + i * cameras, *soon = rows + std::min(i + 8, count - 1) * cameras;
    double *claim = claims + i * cameras, rivals[CAMERAS ? CAMERAS : 32], product = 1;
    for (i64 c = 0; c < cameras; c++) {
      __builtin_prefetch(rays + soon[c]);
      product *= rivals[c] = row[c] < 0 ? 1 : rays[row[c]].by_round[!now].without(claim[c]);
    }
    // The floor keeps a losing candidate's claims out of the slow subnormal range.
    const double belief = beliefs[i] = std::max(odds[i] / product, 1e-150), most = odds[i];
    for (i64 c = 0; c < cameras; c++)  // damped by half, in the logarithm
      claim[c] = std::sqrt(claim[c] * std::min(belief * rivals[c], most));
    for (i64 c = 0; c < cameras; c++) rays[row[c]].by_round[now].add(claim[c]);
  }
}

}  // namespace

// Runs `rounds` rounds of sum-product. claims (count, cameras) holds each candidate's message to each of its
// rays, and carries over from call to call. beliefs (count) receives the odds that a candidate is a match.
EXPORT i64 propagate_beliefs(const int* rows, const double* odds, i64 count, i64 cameras, i64 ray_count, i64 rounds,
                             double* claims, double* beliefs) {
  return guarded([&] {
    std::vector<Ray> table(ray_count + 1);
    Ray* rays = table.data() + 1;  // an absent camera's claims go to rays[-1], which nothing reads
    for (i64 edge = 0; edge < count * cameras; edge++) rays[rows[edge]].by_round[1].add(claims[edge]);
    const auto run = cameras == 4 ? run_round<4> : cameras == 3 ? run_round<3> : run_round<0>;
    for (i64 round = 0; round < rounds; round++) {
      for (Ray& ray : table) ray.by_round[round % 2] = Claims();
      run(rows, odds, count, cameras, rays, round % 2, claims, beliefs);
    }
    return 0;
  });
}
