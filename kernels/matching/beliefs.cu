// What rays say about their candidates: votes, and belief propagation over "a ray serves at most
// one candidate".
//
// rows (count, cameras) are ray numbers or -1. An edge is a place in it. `edges` lists them by ray,
// in rising order, and those of ray r are from starts[r + 1] to starts[r + 2]. So every sum has a
// fixed order.

// Keeps a losing candidate's messages out of the slow subnormal range.
constexpr double LEAST_BELIEF = 1e-150;
// How far a CPU fetches ahead, to cover one miss of its cache.
constexpr int EDGES_AHEAD = 16;
constexpr int CANDIDATES_AHEAD = 8;

// items (count) receives each edge below its ray's number plus one. Sorted, they are `edges`.
SPREAD_KERNEL code_edges(const int* rows, i64 count, u64* items) {
  FOR_SHARE (edge, count)
    items[edge] = (u64)(rows[edge] + 1) << 32 | (u64)edge;
}

// Each ray votes for its first candidate. items (count) receives the votes that one lacks, above
// its index.
SPREAD_KERNEL count_votes(const int* rows, i64 count, i64 cameras, const u64* edges,
                          const i64* starts, u64* items) {
  FOR_SHARE (i, count) {
    u64 lacking = cameras;
    for (i64 edge = i * cameras; edge < (i + 1) * cameras; edge++)
      lacking -= rows[edge] >= 0 && (u32)edges[starts[rows[edge] + 1]] == edge;
    items[i] = lacking << 32 | (u64)i;
  }
}

// messages (count, cameras) are the candidates' messages to their rays. sums (rays, 2) receives
// each ray's largest and the total of the others, since they span too many decades to subtract one
// from the total of all.
SPREAD_KERNEL sum_messages(const double* messages, const u64* edges, const i64* starts, i64 rays,
                           double* sums) {
  FOR_SHARE (ray, rays) {
    double largest = 0;  // 1 is the message that the ray is a stray
    double others = 1;
    for (i64 at = starts[ray + 1]; at < starts[ray + 2]; at++) {
      if (at + EDGES_AHEAD < starts[rays + 1]) prefetch(messages + (u32)edges[at + EDGES_AHEAD]);
      const double message = messages[(u32)edges[at]];
      others += smaller(largest, message);
      largest = larger(largest, message);
    }
    sums[2 * ray] = largest;
    sums[2 * ray + 1] = others;
  }
}

// The sum of the other messages that a ray has received.

INLINE double rivals_of(const double* sums, int ray, double message) {
  return ray < 0 ? 1 : (sums[2 * (i64)ray] - message) + sums[2 * (i64)ray + 1];
}

// One round of sum-product. odds (count) weigh each candidate against its rays being strays, and
// beliefs (count) receives the odds that it is a match.
SPREAD_KERNEL update_messages(const int* rows, const double* odds, i64 count, i64 cameras,
                              const double* sums, double* messages, double* beliefs) {
  FOR_SHARE (i, count) {
    const i64 first = i * cameras;
    const i64 end = first + cameras;
    const i64 ahead = CANDIDATES_AHEAD * cameras;
    for (i64 edge = first + ahead; edge < end + ahead && i + CANDIDATES_AHEAD < count; edge++)
      if (rows[edge] >= 0) prefetch(sums + 2 * (i64)rows[edge]);
    double product = 1;
    for (i64 edge = first; edge < end; edge++)
      product *= rivals_of(sums, rows[edge], messages[edge]);
    const double most = odds[i];
    const double belief = larger(most / product, LEAST_BELIEF);
    beliefs[i] = belief;
    for (i64 edge = first; edge < end; edge++) {
      const double fresh = smaller(belief * rivals_of(sums, rows[edge], messages[edge]), most);
      messages[edge] = sqrt(messages[edge] * fresh);  // damped by half, in the logarithm
    }
  }
}
