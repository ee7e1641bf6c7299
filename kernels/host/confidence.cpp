// The chance that an accepted match is right, from the other ways to explain its rays.
//
// The alternatives to a match are: no particle there; another candidate made of its rays and free
// ones; and an exchange, in which it and one other match give way to one or two candidates. Each
// has odds relative to the accepted solution. The match is right in an alternative that keeps all
// of its rays together. Alternatives that each take one ray, from different cameras, can happen at
// once, so their chances multiply. Where spots merge, one serves two particles, so a match that
// loses one ray is still a particle in that place. It may also be there beside an alternative, at
// the odds of `sharing` for each ray that they have in common.

#include <cmath>
#include <numeric>
#include <tuple>

#include "tools.h"

namespace {

constexpr size_t MOST_RIVALS = 48;  // per match or pair of matches; the heaviest are kept

// Caps that keep products and sums of odds finite.
constexpr double LARGEST_FACTOR = 1e150;
constexpr double LARGEST_TERM = 1e290;

// A candidate that takes rays from one accepted match (first == second), or from two.
struct Rival {
  int first, second, candidate;
};

struct CandidateRows {
  const int* rows;
  i64 cameras;

  bool overlap(i64 a, i64 b) const {
    for (i64 c = 0; c < cameras; c++)
      if (rows[a * cameras + c] >= 0 && rows[a * cameras + c] == rows[b * cameras + c]) return true;
    return false;
  }
  // A bit for each camera in which `match` has a ray that `other` lacks. An `other` of -1 lacks
  // all.
  u32 lost(i64 match, i64 other) const {
    u32 bits = 0;
    for (i64 c = 0; c < cameras; c++) {
      const int ray = rows[match * cameras + c];
      const bool is_kept = other >= 0 && ray == rows[other * cameras + c];
      if (ray >= 0 && !is_kept) bits |= 1u << c;
    }
    return bits;
  }
};

// Sorted by their first match, then by their second, then by falling odds. A match has few rivals,
// so they are dealt to the matches before any are compared.
std::vector<Rival> by_match(const std::vector<Rival>& rivals, const double* odds, i64 matches) {
  std::vector<size_t> starts(matches + 1);
  for (const Rival& rival : rivals)
    starts[rival.first + 1]++;
  std::partial_sum(starts.begin(), starts.end(), starts.begin());

  std::vector<size_t> ends = starts;
  std::vector<Rival> sorted(rivals.size());
  for (const Rival& rival : rivals)
    sorted[ends[rival.first]++] = rival;

  const auto comes_before = [&](const Rival& a, const Rival& b) {
    if (a.second != b.second) return a.second < b.second;
    return std::tie(odds[b.candidate], a.candidate) < std::tie(odds[a.candidate], b.candidate);
  };
  for (i64 match = 0; match < matches; match++)
    std::sort(sorted.begin() + starts[match], sorted.begin() + ends[match], comes_before);
  return sorted;
}

std::vector<Rival> find_rivals(const CandidateRows& table, const double* odds, i64 count, i64 rays,
                               const i64* accepted, i64 matches) {
  std::vector<int> owner(rays + 1, -1);
  for (i64 match = 0; match < matches; match++)
    for (i64 c = 0; c < table.cameras; c++)
      owner[table.rows[accepted[match] * table.cameras + c] + 1] = match;
  owner[0] = -1;
  std::vector<Rival> rivals;
  for (i64 i = 0; i < count; i++) {
    int first = -1;
    int second = -1;
    bool third = false;
    for (i64 c = 0; c < table.cameras; c++) {
      const int match = owner[table.rows[i * table.cameras + c] + 1];
      if (match < 0 || match == first || match == second) continue;
      third |= second >= 0;
      if (first < 0)
        first = match;
      else
        second = match;
    }
    if (second < 0) second = first;
    if (!third && first >= 0 && accepted[first] != i)
      rivals.push_back({std::min(first, second), std::max(first, second), (int)i});
  }
  return by_match(rivals, odds, matches);
}

}  // namespace

// accepted (matches) are candidates that share no ray. odds are between 1e-140 and 1e140. Fills
// confidence.
EXPORT i64 weigh_alternatives(const int* rows, const double* odds, i64 count, i64 cameras, i64 rays,
                              const i64* accepted, i64 matches, double sharing,
                              double* confidence) {
  return guarded([&] {
    const CandidateRows table = {rows, cameras};
    const std::vector<Rival> rivals = find_rivals(table, odds, count, rays, accepted, matches);
    // Per match, the odds of losing just the ray of each camera, then of losing more.
    std::vector<double> right(matches, 1), wrong(matches * (cameras + 1));
    for (i64 match = 0; match < matches; match++)
      wrong[match * (cameras + 1) + cameras] = 1 / odds[accepted[match]];
    const auto credit = [&](i64 match, double weight, int a, int b) {
      const u32 to_a = table.lost(accepted[match], a);
      const u32 to_b = table.lost(accepted[match], b);
      u32 lost = __builtin_popcount(to_a) < __builtin_popcount(to_b) ? to_a : to_b;
      if (sharing > 0 && !(lost & (lost - 1))) lost = 0;
      const int taken = __builtin_popcount(table.lost(accepted[match], -1) & ~(to_a & to_b));
      if (sharing > 0 && lost) {
        const double both = std::min(weight, LARGEST_FACTOR) * odds[accepted[match]];
        right[match] += std::min(both * std::pow(sharing, taken), LARGEST_TERM);
      }
      if (!lost) {
        right[match] += std::min(weight, LARGEST_TERM);
        return;
      }
      const i64 kind = lost & (lost - 1) ? cameras : __builtin_ctz(lost);
      wrong[match * (cameras + 1) + kind] += std::min(weight, LARGEST_TERM);
    };

    struct Range {
      size_t first = 0;
      size_t end = 0;
    };
    std::vector<Range> alone(matches), pairs;
    for (size_t first = 0, end = 0; first < rivals.size(); first = end) {
      const Rival& lead = rivals[first];
      while (end < rivals.size() && rivals[end].first == lead.first &&
             rivals[end].second == lead.second)
        end++;
      const Range range = {first, std::min(end, first + MOST_RIVALS)};
      if (lead.first == lead.second)
        alone[lead.first] = range;
      else
        pairs.push_back(range);
    }
    for (i64 match = 0; match < matches; match++)
      for (size_t i = alone[match].first; i < alone[match].end; i++) {
        const int a = rivals[i].candidate;
        credit(match, odds[a] / odds[accepted[match]], a, a);
      }
    for (const Range& pair : pairs)
      for (size_t i = pair.first; i < pair.end; i++) {
        const auto [first, second, a] = rivals[i];
        const double lead = odds[a] / odds[accepted[first]];
        const double per_second = 1 / odds[accepted[second]];
        for (const int match : {first, second})
          credit(match, lead * per_second, a, a);
        for (const Range& range : {Range{i + 1, pair.end}, alone[first], alone[second]})
          for (size_t j = range.first; j < range.end; j++) {
            const int b = rivals[j].candidate;
            if (table.overlap(a, b)) continue;
            for (const int match : {first, second})
              credit(match, lead * (odds[b] * per_second), a, b);
          }
      }
    for (i64 match = 0; match < matches; match++) {
      confidence[match] = 1;
      for (i64 kind = 0; kind <= cameras; kind++)
        confidence[match] *= right[match] / (right[match] + wrong[match * (cameras + 1) + kind]);
    }
    return 0;
  });
}
