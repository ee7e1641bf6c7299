// The residual images of a reconstruction: loading them, finding their peaks, and drawing spots
// into them.
//
// All cameras' images lie in one buffer, each inside a margin of ignored pixels. A pixel is an
// integer, so spots add up to the same bits in any order. Its two lowest bits are flags, and spots
// come in multiples of four. gpumatch/reconstruction/numpy_residuals.py does the same operations in
// the same order.

constexpr int SATURATED = 1;
constexpr int IGNORED = 2;
constexpr int PHASES = 64;    // places of a spot within a pixel
constexpr int TILE = 16;      // pixels between the nodes of a background
constexpr int SEGMENT = 128;  // pixels that one thread searches for peaks

struct Sensor {
  int first, pitch;   // of its image in the buffer, margin included
  int width, height;  // without the margin
};

// The spots' shape, as separable profiles. For each camera, axis and phase, a row of `profiles`
// holds `taps` values, their derivatives by the spot's place, the sums of the squares of both, and
// two spare numbers.
struct Spots {
  int cameras, margin;
  int side, taps;  // of a spot's window; the second is rounded up to a multiple of four
  INLINE const float* profile(const float* profiles, i64 camera, int axis, int place) const {
    return profiles + ((2 * camera + axis) * PHASES + place % PHASES) * (2 * taps + 4);
  }
  INLINE i64 corner(const Sensor& sensor, int u, int v) const {
    return sensor.first + (i64)(v / PHASES + 1 - side / 2) * sensor.pitch + u / PHASES + 1 -
           side / 2;
  }
};

// A particle's image in one camera: as it is drawn, and as it should be. Places are in 1/PHASES of
// a pixel, from the margin's corner. A camera that cannot see the particle has u = 0.
struct Spot {
  int u, v, peak;
  int next_u, next_v, next_peak;
};

// grey (height, width) is NaN where it is masked, and its lowest bit is set where it is saturated.
// levels, the background, has a node at the middle of each tile and one more all round, in rows of
// `nodes`.
SPREAD_KERNEL load_image(const float* grey, const float* levels, i64 nodes, double gain,
                         const Sensor* sensor, i64 margin, int* images) {
  const int width = sensor->width;
  const int height = sensor->height;
  const int pitch = sensor->pitch;
  const int segments = (pitch + SEGMENT - 1) / SEGMENT;
  const float scale = (float)gain;
  FOR_SHARE (item, (height + 2 * margin) * segments) {
    const int row = (int)(item / segments);
    const int y = row - (int)margin;
    const int first = (int)(item % segments) * SEGMENT;
    const int end = first + SEGMENT < pitch ? first + SEGMENT : pitch;
    int* __restrict to = images + sensor->first + (i64)row * pitch;
    for (int at = first; at < end; at++) {
      const int x = at - (int)margin;
      const float value =
          y < 0 || y >= height || x < 0 || x >= width ? -3e38f : grey[(i64)y * width + x];
      if (!(value > -3e38f)) {
        to[at] = IGNORED;
        continue;
      }
      const float* above = levels + (y + TILE / 2) / TILE * nodes + (x + TILE / 2) / TILE;
      const float down = ((y + TILE / 2) % TILE + 0.5f) / TILE;
      const float right = ((x + TILE / 2) % TILE + 0.5f) / TILE;
      const float left_level = above[0] + (above[nodes] - above[0]) * down;
      const float right_level = above[1] + (above[nodes + 1] - above[1]) * down;
      const float scaled = (value - (left_level + (right_level - left_level) * right)) * scale;
      to[at] = 4 * (int)(scaled > 1e7f    ? 1e7f
                         : scaled < -1e7f ? -1e7f
                                          : scaled) +
               (int)(bits_of(value) & SATURATED);
    }
  }
}

INLINE int unflagged(int pixel) { return pixel & IGNORED ? 0 : pixel >> 2; }

// Calls `found` for each pixel of a segment that reaches the threshold and tops its four
// neighbours.
template <class Found>
INLINE void search_segment(const int* images, const Sensor& sensor, i64 margin, i64 item,
                           int threshold, Found found) {
  const int segments = (sensor.width + SEGMENT - 1) / SEGMENT;
  const int y = (int)(item / segments);
  const int first = (int)(item % segments) * SEGMENT;
  const int end = first + SEGMENT < sensor.width ? first + SEGMENT : sensor.width;
  const int* row = images + sensor.first + (y + margin) * sensor.pitch + margin;
  for (int x = first; x < end; x += LANES)
    for (Mask high = ~below(load(row + x), splat(4 * threshold)) & first_lanes(end - x); high;
         high &= high - 1) {
      const int* at = row + x + lowest_bit(high);
      const int peak = unflagged(*at);
      const int left = unflagged(at[-1]);
      const int right = unflagged(at[1]);
      const int above = unflagged(at[-sensor.pitch]);
      const int under = unflagged(at[sensor.pitch]);
      if ((peak >= threshold) & (peak >= left) & (peak > right) & (peak >= above) & (peak > under))
        found((int)(at - row), y, peak, left, right, above, under);
    }
}

// counts (segments) receives the number of peaks in each segment of one image.
SPREAD_KERNEL count_peaks(const int* images, const Sensor* sensor, i64 margin, i64 segments,
                          i64 threshold, int* counts) {
  FOR_SHARE (item, segments) {
    int count = 0;
    search_segment(images, *sensor, margin, item, (int)threshold,
                   [&](int, int, int, int, int, int, int) { count++; });
    counts[item] = count;
  }
}

// ends is the inclusive scan of all images' counts, from this image's first segment. A row of peaks
// receives the column and the row, the pixel, and those to its left, to its right, above it and
// under it.
SPREAD_KERNEL list_peaks(const int* images, const Sensor* sensor, i64 margin, i64 segments,
                         i64 threshold, const int* counts, const int* ends, int* peaks) {
  FOR_SHARE (item, segments) {
    if (!counts[item]) continue;
    int* to = peaks + 7 * (i64)(ends[item] - counts[item]);
    search_segment(images, *sensor, margin, item, (int)threshold,
                   [&](int x, int y, int peak, int left, int right, int above, int under) {
                     to[0] = x;
                     to[1] = y;
                     to[2] = peak;
                     to[3] = left;
                     to[4] = right;
                     to[5] = above;
                     to[6] = under;
                     to += 7;
                   });
  }
}

// Spots lie all over the images, so a CPU asks for a window's pixels a few particles ahead.
INLINE void prefetch_window(const int* images, const Sensor& sensor, const Spots& shape,
                            const Spot& spot) {
  if (!spot.u) return;
  const int* row = images + shape.corner(sensor, spot.u, spot.v);
  for (int y = 0; y < shape.side; y++, row += sensor.pitch) {
    prefetch(row);
    prefetch(row + shape.taps - 1);
  }
}

INLINE void add_spot(int* images, const Sensor& sensor, const Spots& shape, const float* profiles,
                     i64 camera, int u, int v, int peak) {
  if (!peak) return;
  const float* across = shape.profile(profiles, camera, 0, u);
  const float* down = shape.profile(profiles, camera, 1, v);
  int* __restrict row = images + shape.corner(sensor, u, v);
  for (int y = 0; y < shape.side; y++, row += sensor.pitch) {
    const float height = (float)peak * down[y];
    for (int x = 0; x < shape.taps; x += 4) {
      int amounts[4];
      for (int k = 0; k < 4; k++)
        amounts[k] = 4 * (int)(height * across[x + k]);
      for (int k = 0; k < 4; k++)
        add_within_group(row + x + k, amounts[k]);
    }
  }
}

// Puts each changed spot back into its image, and subtracts it as it should be. spots is (count,
// cameras).
SPREAD_KERNEL draw_spots(Spot* spots, i64 count, Spots shape, const Sensor* sensors,
                         const float* profiles, int* images) {
  FOR_GROUPS (camera, shape.cameras, i, count) {
    const Sensor sensor = sensors[camera];
    Spot& spot = spots[i * shape.cameras + camera];
    if (spot.u == spot.next_u && spot.v == spot.next_v && spot.peak == spot.next_peak) continue;
    if (LANES > 1 && i + 6 < count)
      prefetch_window(images, sensor, shape, (&spot)[6 * shape.cameras]);
    add_spot(images, sensor, shape, profiles, camera, spot.u, spot.v, spot.peak);
    add_spot(images, sensor, shape, profiles, camera, spot.next_u, spot.next_v, -spot.next_peak);
    spot.u = spot.next_u;
    spot.v = spot.next_v;
    spot.peak = spot.next_peak;
  }
}
