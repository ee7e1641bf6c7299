// Puts rays and cameras in an order that depends on their geometry alone.
//
// Every tie is later broken in this order, so shuffled rays and renamed cameras give the same points. It also
// keeps neighbouring rays together in memory, and starts the search with two cameras at a wide angle.

#include <array>
#include <cmath>
#include <numeric>

#include "tools.h"

namespace {

// The layout of `Ray` in common.cuh: foot, direction, stop, size.
typedef std::array<double, 8> Ray;

struct Input {
  const double *origins, *directions, *stops, *sizes, *centre, *half;

  Ray ray(i64 row) const {
    const double *o = origins + 3 * row, *d = directions + 3 * row;
    double x = d[0], y = d[1], z = d[2], squared = x * x + y * y + z * z;
    if (!(squared > 1e-200 && squared < 1e200)) {
      const double largest = std::max({std::fabs(x), std::fabs(y), std::fabs(z)});
      x /= largest, y /= largest, z /= largest;
      squared = x * x + y * y + z * z;
    }
    const double per_length = 1 / std::sqrt(squared);
    x *= per_length, y *= per_length, z *= per_length;
    const double px = o[0] - centre[0], py = o[1] - centre[1], pz = o[2] - centre[2];
    const double along = px * x + py * y + pz * z;
    return {px - along * x,        py - along * y, pz - along * z, x, y, z, stops ? stops[row] + along : HUGE_VAL,
            sizes ? sizes[row] : 1};
  }
};

// A ray without the sign of its direction, which matters only where it has a stop.
Ray unsigned_ray(Ray ray) {
  const double leading = ray[3] != 0 ? ray[3] : ray[4] != 0 ? ray[4] : ray[5];
  if (leading < 0 && ray[6] == HUGE_VAL) ray[3] = -ray[3], ray[4] = -ray[4], ray[5] = -ray[5];
  return ray;
}

// The Morton code of the foot, at ten bits an axis.
u32 place_code(const Ray& ray, double per_length) {
  u32 code = 0;
  for (int axis = 0; axis < 3; axis++) {
    u32 bits = (u32)std::min(1023.0, std::max(0.0, 512 + 512 * ray[axis] * per_length));
    bits = (bits | bits << 16) & 0x030000ff;
    bits = (bits | bits << 8) & 0x0300f00f;
    bits = (bits | bits << 4) & 0x030c30c3;
    code |= ((bits | bits << 2) & 0x09249249) << axis;
  }
  return code;
}

// Whether the line is apart from the box when seen along some axis.
bool misses(const Ray& ray, const double* half) {
  const auto apart = [&](int u, int v) {
    return std::fabs(ray[u] * ray[3 + v] - ray[v] * ray[3 + u]) >
           half[u] * std::fabs(ray[3 + v]) + half[v] * std::fabs(ray[3 + u]);
  };
  return apart(0, 1) || apart(1, 2) || apart(2, 0);
}

struct Camera {
  std::vector<u64> items;          // a code above a row of the input
  std::array<double, 9> spread{};  // the mean outer product of a sample of directions
  i64 missing = 0;

  void sort(const Input& input) {
    const double per_length = 1 / std::hypot(input.half[0], input.half[1], input.half[2]);
    for (u64& item : items) {
      const Ray ray = input.ray(item);
      missing += misses(ray, input.half);
      item |= (u64)place_code(ray, per_length) << 32;
    }
    sort_items(items, [&](u32 a, u32 b) {
      return std::make_pair(unsigned_ray(input.ray(a)), a) < std::make_pair(unsigned_ray(input.ray(b)), b);
    });
    const size_t samples = std::min<size_t>(items.size(), 64);
    for (size_t i = 0; i < samples; i++) {
      const Ray ray = input.ray((u32)items[i * items.size() / samples]);
      for (int k = 0; k < 9; k++) spread[k] += ray[3 + k / 3] * ray[3 + k % 3] / samples;
    }
  }
};

void order_cameras(const std::vector<Camera>& cameras, const Input& input, i64* order) {
  const i64 count = cameras.size();
  std::iota(order, order + count, 0);
  std::stable_sort(order, order + count, [&](i64 first, i64 second) {
    const auto &a = cameras[first].items, &b = cameras[second].items;
    if (a.size() != b.size()) return a.size() > b.size();
    return std::lexicographical_compare(a.begin(), a.end(), b.begin(), b.end(), [&](u64 i, u64 j) {
      return unsigned_ray(input.ray((u32)i)) < unsigned_ray(input.ray((u32)j));
    });
  });
  // Two rays at a wide angle pin a particle down best, which leaves the fewest third rays to try.
  i64 first = 0, second = 1;
  double least = HUGE_VAL;
  for (i64 j = 1; j < count && !cameras[order[j]].items.empty(); j++)
    for (i64 i = 0; i < j; i++) {
      const auto &a = cameras[order[i]].spread, &b = cameras[order[j]].spread;
      const double squared_cosine = std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
      if (squared_cosine < least) least = squared_cosine, first = i, second = j;
    }
  if (count < 2) return;
  std::swap(order[0], order[first]);
  std::swap(order[1], order[second]);
}

}  // namespace

// columns (count) gives each ray's camera from 0. stops (from the origin) and sizes may be null. Fills rays
// (count, 8), rows (count) with each one's place in the input, order (cameras) with the cameras' columns, and
// starts (cameras + 1). Returns how many rays miss the box centre ± half.
EXPORT i64 order_rays(i64 count, const double* origins, const double* directions, const double* stops,
                      const double* sizes, const unsigned char* columns, i64 camera_count, const double* centre,
                      const double* half, i64 threads, Ray* rays, int* rows, i64* order, i64* starts) {
  return guarded([&] {
    const Input input = {origins, directions, stops, sizes, centre, half};
    if (count < 8000) threads = 1;
    std::vector<Camera> cameras(camera_count);
    in_parallel(camera_count, threads, [&](i64 c) {
      Camera camera;
      camera.items.reserve(std::count(columns, columns + count, c));
      for (i64 row = 0; row < count; row++)
        if (columns[row] == c) camera.items.push_back(row);
      camera.sort(input);
      cameras[c] = std::move(camera);
    });
    order_cameras(cameras, input, order);
    i64 missing = starts[0] = 0;
    for (i64 c = 0; c < camera_count; c++) {
      starts[c + 1] = starts[c] + cameras[order[c]].items.size();
      missing += cameras[c].missing;
    }
    in_parallel(camera_count, threads, [&](i64 c) {
      const auto& items = cameras[order[c]].items;
      for (size_t i = 0; i < items.size(); i++) {
        const size_t soon = (u32)items[std::min(i + 12, items.size() - 1)];
        __builtin_prefetch(origins + 3 * soon);
        __builtin_prefetch(directions + 3 * soon);
        rows[starts[c] + i] = (int)(u32)items[i];
        rays[starts[c] + i] = input.ray((u32)items[i]);
      }
    });
    return missing;
  });
}
