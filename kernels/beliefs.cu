// What rays say about their candidates: votes, and belief propagation over "a ray serves at most one candidate".
//
// rows (count, cameras) are ray numbers or -1. An edge is a place in it. `edges` lists them by ray, in rising
// order, and those of ray r are from starts[r + 1] to starts[r + 2]. So every sum has a fixed order.

// items (count) receives each edge below its ray's number plus one. Sorted, they are `edges`.
SPREAD_KERNEL code_edges(const int* rows, i64 count, u64* items) {
  FOR_SHARE (edge, count) items[edge] = (u64)(rows[edge] + 1) << 32 | (u64)edge;
}

// Each ray votes for its first candidate. items (count) receives the votes that one lacks, above its index.
SPREAD_KERNEL count_votes(const int* rows, i64 count, i64 cameras, const u64* edges, const i64* starts, u64* items) {
  FOR_SHARE (i, count) {
    u64 lacking = cameras;
    for (i64 edge = i * cameras; edge < (i + 1) * cameras; edge++)
      lacking -= rows[edge] >= 0 && (u32)edges[starts[rows[edge] + 1]] == edge;
    items[i] = lacking << 32 | (u64)i;
  }
}

// claims (count, cameras) are the candidates' messages to their rays. sums (rays, 2) receives each ray's largest
// and the total of the others, since they span too many decades to subtract one from the total of all.
SPREAD_KERNEL sum_claims(const double* claims, const u64* edges, const i64* starts, i64 rays, double* sums) {
  FOR_SHARE (ray, rays) {
    double largest = 0, others = 1;  // 1 is the claim that the ray is a stray
    for (i64 at = starts[ray + 1]; at < starts[ray + 2]; at++) {
      if (at + 16 < starts[rays + 1]) prefetch(claims + (u32)edges[at + 16]);
      const double claim = claims[(u32)edges[at]];
      others += smaller(largest, claim);
      largest = larger(largest, claim);
    }
    sums[2 * ray] = largest, sums[2 * ray + 1] = others;
  }
}

INLINE double rivals_of(const double* sums, int ray, double claim) {
  return ray < 0 ? 1 : (sums[2 * (i64)ray] - claim) + sums[2 * (i64)ray + 1];
}

// One round of sum-product. odds (count) weigh each candidate against its rays being strays, and beliefs (count)
// receives the odds that it is a match.
SPREAD_KERNEL update_claims(const int* rows, const double* odds, i64 count, i64 cameras, const double* sums,
                            double* claims, double* beliefs) {
  FOR_SHARE (i, count) {
    const i64 first = i * cameras, end = first + cameras;
    for (i64 edge = first + 8 * cameras; edge < end + 8 * cameras && i + 8 < count; edge++)
      if (rows[edge] >= 0) prefetch(sums + 2 * (i64)rows[edge]);
    double product = 1;
    for (i64 edge = first; edge < end; edge++) product *= rivals_of(sums, rows[edge], claims[edge]);
    // The floor keeps a losing candidate's claims out of the slow subnormal range.
    const double most = odds[i], belief = beliefs[i] = larger(most / product, 1e-150);
    for (i64 edge = first; edge < end; edge++)  // damped by half, in the logarithm
      claims[edge] = sqrt(claims[edge] * smaller(belief * rivals_of(sums, rows[edge], claims[edge]), most));
  }
}
