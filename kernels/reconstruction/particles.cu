// The particles of a reconstruction: placing them, refining them against the residual images, and
// dropping them.
//
// Positions are relative to the volume's centre, in units of its half diagonal. A camera's row of
// `maps` holds a projective matrix (3, 4), then two coefficients for each monomial up to `degree`.
// Those polynomials, over the matrix's last row, are the pixel. The matrix alone gives its
// derivatives.

enum State { DROPPED, MOVING, RESTING };

struct Particle {
  float x, y, z;
  float brightness;  // the mean of its peaks, without the highest
  float miss;        // the mean square of how far, in pixels, each image would move its spot
  int round;         // in which it was found
  int state;
  int spare;
};

struct Space {
  int degree, map_size;
  float half[3];  // of the volume
};

// How a step is taken and judged. Peaks are in the images' units.
struct Rules {
  float stride, longest_step, peak_stride;  // the shares of a full step, and its limit in pixels
  float pull, tax;  // how far a step draws a peak to the brightness, and what it takes from one,
                    // times the brightness
  float cap;        // of a peak, over the brightness
  float faintest,
      dimmest;  // the least brightness, and the least peak over it of a view that is lit
  int fewest_views, most_dark;  // of those that are lit, and of the others
  int wake, prune;
};

// Sets where a spot should be.
INLINE void project(const float* map, int degree, const Sensor& sensor, int margin,
                    const int* images, float x, float y, float z, Spot& spot) {
  const float* factors = map + 12;
  float u = 0;
  float v = 0;
  float xs = 1;
  for (int a = 0; a <= degree; a++, xs *= x) {
    float ys = xs;
    for (int b = 0; a + b <= degree; b++, ys *= y) {
      float zs = ys;
      for (int c = 0; a + b + c <= degree; c++, zs *= z, factors += 2) {
        u += factors[0] * zs;
        v += factors[1] * zs;
      }
    }
  }
  const float depth = map[8] * x + map[9] * y + map[10] * z + map[11];
  u = u / depth + 0.5f;
  v = v / depth + 0.5f;
  const bool seen =
      depth > 0 && u >= 0 && v >= 0 && u < sensor.width && v < sensor.height &&
      !(images[sensor.first + (i64)((int)v + margin) * sensor.pitch + (int)u + margin] & IGNORED);
  spot.next_u = seen ? (int)(u * PHASES + 0.5f) + margin * PHASES - PHASES / 2 : 0;
  spot.next_v = seen ? (int)(v * PHASES + 0.5f) + margin * PHASES - PHASES / 2 : 0;
  if (!seen) spot.next_peak = 0;
}

// found (count, 4) holds positions and peaks. Fills particles (count) and spots (count, cameras),
// still undrawn.
SPREAD_KERNEL place_particles(const float* found, i64 count, i64 round, Space space, Spots shape,
                              const Sensor* sensors, const float* maps, const int* images,
                              Particle* particles, Spot* spots) {
  FOR_SHARE (i, count) {
    const float x = found[4 * i];
    const float y = found[4 * i + 1];
    const float z = found[4 * i + 2];
    const float peak = found[4 * i + 3];
    particles[i] = {x, y, z, peak, 0, (int)round, MOVING, 0};
    for (int c = 0; c < shape.cameras; c++) {
      Spot spot = {0, 0, 0, 0, 0, (int)peak};
      project(maps + c * space.map_size, space.degree, sensors[c], shape.margin, images, x, y, z,
              spot);
      spots[i * shape.cameras + c] = spot;
    }
  }
}

// What a spot's window of the residual asks for: a higher peak, and a movement in pixels times the
// peak.
struct Wish {
  float peak, u, v;
  float stiff_u, stiff_v;
};

INLINE Wish wish_of(const int* images, const Sensor& sensor, const Spots& shape,
                    const float* profiles, int camera, const Spot& spot) {
  const float* across = shape.profile(profiles, camera, 0, spot.u);
  const float* down = shape.profile(profiles, camera, 1, spot.v);
  const int taps = shape.taps;
  float level[4] = {};
  float along_u[4] = {};
  float along_v[4] = {};
  for (int x = 0; x < taps; x += 4) {
    const int* row = images + shape.corner(sensor, spot.u, spot.v) + x;
    float sums[4] = {};
    float slopes[4] = {};
    for (int y = 0; y < shape.side; y++, row += sensor.pitch)
      FOR_FOUR (k) {
        // A saturated pixel is only a lower bound.
        const int pixel = row[k];
        const int silent = (pixel >> 1 | (pixel & pixel >> 31)) & 1;
        const float value = (float)(pixel >> 2 & (silent - 1));
        sums[k] += value * down[y];
        slopes[k] += value * down[taps + y];
      }
    for (int k = 0; k < 4; k++) {
      level[k] += sums[k] * across[x + k];
      along_u[k] += sums[k] * across[taps + x + k];
      along_v[k] += slopes[k] * across[x + k];
    }
  }
  const auto total = [](const float* v) { return (v[0] + v[1]) + (v[2] + v[3]); };
  const float* in_u = across + 2 * taps;
  const float* in_v = down + 2 * taps;
  const float stiff_u = in_u[1] * in_v[0];
  const float stiff_v = in_u[0] * in_v[1];
  return {total(level) / (in_u[0] * in_v[0]), total(along_u), total(along_v), stiff_u, stiff_v};
}

// The normal equations of a step in position.
struct Step {
  float xx = 0;
  float yy = 0;
  float zz = 0;
  float xy = 0;
  float xz = 0;
  float yz = 0;
  float x = 0;
  float y = 0;
  float z = 0;
  float weight = 0;

  INLINE void add(const float* row, const float* last, float pixel, float per_depth,
                  float stiffness, float pull) {
    const float a = (row[0] - pixel * last[0]) * per_depth;
    const float b = (row[1] - pixel * last[1]) * per_depth;
    const float c = (row[2] - pixel * last[2]) * per_depth;
    const float wa = stiffness * a;
    const float wb = stiffness * b;
    const float wc = stiffness * c;
    xx += wa * a;
    yy += wb * b;
    zz += wc * c;
    xy += wa * b;
    xz += wa * c;
    yz += wb * c;
    x += pull * a;
    y += pull * b;
    z += pull * c;
    weight += stiffness;
  }
  // Leaves the step in x, y and z, and returns the square of its mean length in pixels, per axis.
  INLINE float solve() {
    const float scale = 1 / (xx + yy + zz + 1e-30f);
    const float ridge = 1e-4f;
    const float a = xx * scale + ridge;
    const float b = yy * scale + ridge;
    const float c = zz * scale + ridge;
    const float d = xy * scale;
    const float e = xz * scale;
    const float f = yz * scale;
    const float p = x * scale;
    const float q = y * scale;
    const float r = z * scale;
    const float ca = b * c - f * f;
    const float cb = a * c - e * e;
    const float cc = a * b - d * d;
    const float cd = e * f - d * c;
    const float ce = d * f - e * b;
    const float cf = d * e - a * f;
    const float inverse = 1 / (a * ca + d * cd + e * ce);
    const float sx = (ca * p + cd * q + ce * r) * inverse;
    const float sy = (cd * p + cb * q + cf * r) * inverse;
    const float sz = (ce * p + cf * q + cc * r) * inverse;
    const float squared = (sx * x + sy * y + sz * z) / (weight + 1e-30f);
    x = sx;
    y = sy;
    z = sz;
    return squared;
  }
};

// One damped Gauss-Newton step for every particle at once. One that would hardly change rests until
// it is woken.
SPREAD_KERNEL refine_particles(Particle* particles, Spot* spots, i64 count, Space space,
                               Spots shape, Rules rules, const Sensor* sensors, const float* maps,
                               const float* profiles, const int* images) {
  FOR_SHARE (i, count) {
    Particle p = particles[i];
    if (p.state == DROPPED || (p.state == RESTING && !rules.wake)) continue;
    Spot* own = spots + i * shape.cameras;
    const float per_brightness = 1 / (p.brightness + 1);
    Step step;
    float miss = 0;
    float sum = 0;
    float highest = 0;
    int views = 0;
    for (int c = 0; c < shape.cameras; c++) {
      Spot& spot = own[c];
      if (LANES > 1 && i + 2 < count)
        prefetch_window(images, sensors[c], shape, own[2 * shape.cameras + c]);
      if (!spot.u) continue;
      const Wish wish = wish_of(images, sensors[c], shape, profiles, c, spot);
      const float* map = maps + c * space.map_size;
      const float share = (float)spot.peak * per_brightness;
      const float per_depth = 1 / (map[8] * p.x + map[9] * p.y + map[10] * p.z + map[11]);
      const float u = (float)(spot.u - shape.margin * PHASES) / PHASES;
      const float v = (float)(spot.v - shape.margin * PHASES) / PHASES;
      const float pull_u = wish.u * per_brightness;
      const float pull_v = wish.v * per_brightness;
      step.add(map, map + 8, u, per_depth, wish.stiff_u * share * share, pull_u * share);
      step.add(map + 4, map + 8, v, per_depth, wish.stiff_v * share * share, pull_v * share);
      miss += pull_u * pull_u / wish.stiff_u + pull_v * pull_v / wish.stiff_v;
      const float wanted =
          (float)spot.peak + rules.peak_stride * wish.peak +
          (rules.pull * (p.brightness - (float)spot.peak) - rules.tax * per_brightness);
      const float peak = wanted < 0 ? 0 : wanted > 1e7f ? 1e7f : wanted;
      spot.next_peak = (int)peak;
      sum += peak;
      highest = peak > highest ? peak : highest;
      views++;
    }
    p.miss = 2 * miss / (step.weight + 1e-3f);
    p.brightness = views > 2 ? (sum - highest) / (float)(views - 1) : sum / 2;

    const int cap = (int)(rules.cap * p.brightness);
    const int dim = (int)(rules.dimmest * p.brightness);
    int lit = 0;
    int change = 0;
    for (int c = 0; c < shape.cameras; c++) {
      Spot& spot = own[c];
      if (spot.next_peak > cap) spot.next_peak = cap;
      const int difference = spot.next_peak - spot.peak;
      lit += spot.next_peak > dim;
      change += difference < 0 ? -difference : difference;
    }
    const float squared = step.solve();
    const float length = rules.stride * sqrtf(squared > 0 ? squared : 0);
    const bool inside =
        fabsf(p.x) <= space.half[0] && fabsf(p.y) <= space.half[1] && fabsf(p.z) <= space.half[2];
    const bool sound = p.brightness >= rules.faintest && lit >= rules.fewest_views &&
                       views - lit <= rules.most_dark;
    const bool still = length < 0.012f && (float)change < 0.012f * sum;
    p.state = rules.prune && !(inside && sound) ? DROPPED
              : still && inside && sound        ? RESTING
                                                : MOVING;
    if (p.state == MOVING) {
      const float stride =
          length > rules.longest_step ? rules.stride * rules.longest_step / length : rules.stride;
      p.x += stride * step.x;
      p.y += stride * step.y;
      p.z += stride * step.z;
    }
    for (int c = 0; c < shape.cameras; c++) {
      if (p.state == MOVING)
        project(maps + c * space.map_size, space.degree, sensors[c], shape.margin, images, p.x, p.y,
                p.z, own[c]);
      else
        own[c].next_peak = p.state == RESTING ? own[c].peak : 0;
    }
    particles[i] = p;
  }
}

INLINE int cell_of(float at, float cells) {
  const float place = (at + 1) * cells;
  return place > 1023 ? 1023 : place > 0 ? (int)place : 0;
}
INLINE u64 cell_code(int x, int y, int z) {
  return spread_bits(x) | spread_bits(y) << 1 | spread_bits(z) << 2;
}

// items (count) receives each one's cell, of which there are `cells` per unit, above its index.
// Dropped ones sort last.
SPREAD_KERNEL code_particles(const Particle* particles, i64 count, double cells, u64* items) {
  FOR_SHARE (i, count) {
    const Particle& p = particles[i];
    const u64 code = cell_code(cell_of(p.x, (float)cells), cell_of(p.y, (float)cells),
                               cell_of(p.z, (float)cells));
    items[i] = (p.state == DROPPED ? 1ull << 30 : code) << 32 | (u64)i;
  }
}

// One thread. *kept receives how many of the sorted items are not dropped.
KERNEL count_kept(const u64* items, i64 count, i64* kept) {
  if (!thread_index()) *kept = first_from(items, count, 32, 1ull << 30);
}

// Of two particles whose spots are within `nearest` phases in every camera, the younger is dropped.
// Both are then within `reach` on each axis. The particles are in the order of the sorted items.
SPREAD_KERNEL drop_twins(Particle* particles, Spot* spots, const u64* items, i64 count, i64 cameras,
                         double cells, double reach, i64 nearest) {
  FOR_SHARE (i, count) {
    const float x = particles[i].x;
    const float y = particles[i].y;
    const float z = particles[i].z;
    const float r = (float)reach;
    const float n = (float)cells;
    bool twin = false;
    for (int a = cell_of(x - r, n); a <= cell_of(x + r, n); a++)
      for (int b = cell_of(y - r, n); b <= cell_of(y + r, n); b++)
        for (int c = cell_of(z - r, n); c <= cell_of(z + r, n); c++) {
          const u64 code = cell_code(a, b, c);
          i64 j = code == items[i] >> 32 ? i : first_from(items, count, 32, code);
          while (j > 0 && items[j - 1] >> 32 == code)
            j--;
          for (; j < count && items[j] >> 32 == code; j++) {
            const Particle& other = particles[j];
            bool same =
                other.round < particles[i].round || (other.round == particles[i].round && j < i);
            same = same && fabsf(other.x - x) <= r && fabsf(other.y - y) <= r &&
                   fabsf(other.z - z) <= r;
            for (i64 camera = 0; camera < cameras && same; camera++) {
              const Spot& one = spots[i * cameras + camera];
              const Spot& two = spots[j * cameras + camera];
              const i64 du = one.u - two.u;
              const i64 dv = one.v - two.v;
              same = !one.u || !two.u || du * du + dv * dv <= nearest * nearest;
            }
            twin |= same;
          }
        }
    if (!twin) continue;
    particles[i].state = DROPPED;
    for (i64 camera = 0; camera < cameras; camera++)
      spots[i * cameras + camera].next_peak = 0;
  }
}
