// Drawing spots into the residual images, and measuring the residual under them.
//
// A team takes one spot, and walks down its window a strip at a time.
// reconstruction/backends/numpy_spots.py does the same operations in the same order.

// A turned Gaussian. Its place counts from the margin's corner. A long streak is one that is cut in
// two and drawn apart, with a flat ridge between the halves.
struct Spot {
  float u, v, peak;
  float uu, uv, vv;        // the inverse of its covariance
  float ridge_u, ridge_v;  // from the middle of the ridge to an end
  int half_rows;           // of its window
  int strips;              // side by side; none if the camera cannot see the particle
};

// A particle's image in one camera.
struct ParticleView {
  Spot spot;
  float intensity;           // the peak that it would have as a typical spot
  float gain;                // its peak over its intensity
  float area;                // the sum of its squares, for a peak of 1
  int full_strips;           // of its window, when it is seen
  float streak_u, streak_v;  // the way that it moves while the shutter is open
};

// Every so many of the particles, from the first.
struct Batch {
  int first, step, count, cameras;
  INLINE i64 particle(i64 i) const { return first + i * step; }
};

// The exponential differs between devices, so exp(-q / 2) is taken as (1 - q / 2^(n + 1))^(2^n).
constexpr int SQUARINGS = 5;
constexpr float PER_SQUARE = 1.0f / (2 << SQUARINGS);
constexpr float LEAST_BASE = 0.25f;  // whose power is nothing, but no subnormal number
constexpr int PREFETCHED = 4;        // particles ahead, as a CPU finds the windows far apart

INLINE int left_of(const Spot& spot) { return (int)spot.u + 1 - spot.strips * STRIP / 2; }
INLINE int top_of(const Spot& spot) { return (int)spot.v + 1 - spot.half_rows; }
INLINE i64 corner_of(const Sensor& sensor, const Spot& spot) {
  return sensor.first + (i64)top_of(spot) * sensor.pitch + left_of(spot);
}

INLINE bool has_ridge(const Spot& spot) { return spot.ridge_u != 0 || spot.ridge_v != 0; }

INLINE StripFloats clamped_strip(StripFloats values, float most) {
  return -at_least(-at_least(values, -most), -most);
}

// One strip's columns of a spot's window.
struct Profile {
  StripFloats du, level, tilt;
  float bend;
  INLINE Profile(const Spot& spot, StripFloats du) : du(du) {
    level = 1 - PER_SQUARE * spot.uu * du * du;
    tilt = 2 * PER_SQUARE * spot.uv * du;
    bend = PER_SQUARE * spot.vv;
  }
  // Its height in the row that lies dv below the spot's centre.
  template <class Rows>
  INLINE StripFloats at(Rows dv) const {
    StripFloats power = at_least(level - (tilt + bend * dv) * dv, LEAST_BASE);
    for (int n = 0; n < SQUARINGS; n++)
      power *= power;
    return power;
  }
};

INLINE StripFloats columns_of(const Spot& spot, int strip) {
  return strip_columns() + ((float)(left_of(spot) + strip * STRIP) - spot.u);
}

// A ridge, as the spot's own covariance measures it.
struct Ridge {
  float along_u, along_v;  // the ridge times the inverse of the covariance
  float square;            // of half its length, in widths
  INLINE Ridge(const Spot& spot) {
    along_u = spot.uu * spot.ridge_u + spot.uv * spot.ridge_v;
    along_v = spot.uv * spot.ridge_u + spot.vv * spot.ridge_v;
    square = along_u * spot.ridge_u + along_v * spot.ridge_v;
  }
};

// Some pixels of a row, from the nearest points of a ridge.
struct OffRidge {
  StripFloats nearest;  // from -1 at one end to 1 at the other
  StripFloats du, dv, height;
  INLINE OffRidge(const Spot& spot, StripFloats columns, float row) {
    const Ridge ridge(spot);
    const StripFloats along = ridge.along_u * columns + ridge.along_v * row;
    nearest = clamped_strip(along * (1 / (has_ridge(spot) ? ridge.square : 1)), 1);
    du = columns - nearest * spot.ridge_u;
    dv = row - nearest * spot.ridge_v;
    height = Profile(spot, du).at(dv);
  }
};

INLINE void prefetch_window(const int* images, const Sensor& sensor, const Spot& spot) {
  if (LANES == 1 || !spot.strips) return;
  const int* row = images + corner_of(sensor, spot);
  for (int y = 0; y < 2 * spot.half_rows; y++, row += sensor.pitch) {
    prefetch(row);
    prefetch(row + STRIP - 1);
  }
}

INLINE void add_spot(int* images, const Sensor& sensor, const Spot& spot, float peak) {
  for (int strip = 0; strip < spot.strips; strip++) {
    const Profile profile(spot, columns_of(spot, strip));
    int* row = images + corner_of(sensor, spot) + strip * STRIP;
    float dv = (float)top_of(spot) - spot.v;
    if (has_ridge(spot))
      for (int y = 0; y < 2 * spot.half_rows; y++, row += sensor.pitch, dv += 1)
        add_to_strip(row, 4 * as_ints(peak * OffRidge(spot, profile.du, dv).height));
    else
      for (int y = 0; y < 2 * spot.half_rows; y++, row += sensor.pitch, dv += 1)
        add_to_strip(row, 4 * as_ints(peak * profile.at(dv)));
  }
}

// For each particle that has changed, puts its former spots back into the images, and subtracts its
// present ones. `changed` and `former` (count, cameras) are by the place in the batch.
SPREAD_KERNEL draw_spots(const ParticleView* views, const Spot* former, const int* changed,
                         Batch batch, const Sensor* sensors, int* images) {
  FOR_GROUPS (camera, batch.cameras, i, batch.count) {
    const Sensor sensor = sensors[camera];
    const i64 ahead = i + PREFETCHED;
    if (LANES > 1 && ahead < batch.count && changed[ahead])
      prefetch_window(images, sensor, views[batch.particle(ahead) * batch.cameras + camera].spot);
    if (!changed[i]) continue;
    const Spot before = former[i * batch.cameras + camera];
    const Spot now = views[batch.particle(i) * batch.cameras + camera].spot;
    add_spot(images, sensor, before, before.peak);
    add_spot(images, sensor, now, -now.peak);
  }
}

constexpr float LARGEST_MOMENT = 2e8f;  // of one column, so that a strip's sum fits 32 bits

// Adds the first N of these sums to `moments`: those of 1, du, dv, du^2, du dv and dv^2, each times
// the spot's height and the residual, over the spot's area. They come times four, as pixels do.
// Offsets count from the ridge, if there is one.
template <int N>
INLINE void add_moments(const int* images, const Sensor& sensor, const ParticleView& view,
                        int* moments) {
  const Spot spot = view.spot;
  StripFloats sums[6] = {};
  for (int strip = 0; strip < spot.strips; strip++) {
    const Profile profile(spot, columns_of(spot, strip));
    const int* row = images + corner_of(sensor, spot) + strip * STRIP;
    float dv = (float)top_of(spot) - spot.v;
    if (has_ridge(spot)) {
      for (int y = 0; y < 2 * spot.half_rows; y++, row += sensor.pitch, dv += 1) {
        const OffRidge off(spot, profile.du, dv);
        const StripFloats weighted = as_floats(telling_light(load_strip(row))) * off.height;
        sums[0] += weighted;
        sums[1] += weighted * off.du;
        sums[2] += weighted * off.dv;
        sums[3] += weighted * off.du * off.du;
        sums[4] += weighted * off.dv * off.du;
        sums[5] += weighted * off.dv * off.dv;
      }
      continue;
    }
    StripFloats plain = {};
    StripFloats by_dv = {};
    StripFloats by_dv_squared = {};
    for (int y = 0; y < 2 * spot.half_rows; y++, row += sensor.pitch, dv += 1) {
      const StripFloats weighted = as_floats(telling_light(load_strip(row))) * profile.at(dv);
      plain += weighted;
      by_dv += weighted * dv;
      by_dv_squared += weighted * dv * dv;
    }
    sums[0] += plain;
    sums[1] += plain * profile.du;
    sums[2] += by_dv;
    sums[3] += plain * profile.du * profile.du;
    sums[4] += by_dv * profile.du;
    sums[5] += by_dv_squared;
  }
  const float per_area = 1 / view.area;
  for (int n = 0; n < N; n++)
    add_columns(moments + n, as_ints(clamped_strip(sums[n] * per_area, LARGEST_MOMENT)));
}
