// The particles of a reconstruction: placing them, giving their spots a shape, and shaking them.
//
// Positions count from the volume's centre, in units of its half diagonal.
// reconstruction/backends/numpy_particles.py does the same operations in the same order.

enum State { DROPPED, MOVING, RESTING };

constexpr int ESTABLISHED = -2;  // the iteration of a particle that a long track has predicted

struct Particle {
  float x, y, z;
  float brightness;  // the mean of its intensities, without the highest
  float misfit;      // the mean square of how far, in pixels, each image would move its spot
  int iteration;     // in which it was found
  int state;
  int track;  // that predicted it, counted from 1; or 0
};

// The layout of each camera's rows in two tables.
//
// `maps` has a projective matrix (3, 4), then two coefficients for each monomial up to `degree`.
// Those polynomials, over the matrix's last row, are the pixel. The matrix alone gives its
// derivatives.
//
// `otf` has the least and the greatest of four quantities, then their coefficients for each
// monomial up to `otf_degree`. They are a spot's covariance, as uu, uv and vv, and its light.
struct Space {
  int degree, map_size;
  int otf_degree, otf_size;
  float half[3];  // of the volume
};

// As ShakeSettings in reconstruction/backends/residuals.py.
struct Shake {
  float damping, longest_step, intensity_damping;
  float coupling, penalty, highest_ratio;
  float faintest, dimmest;
  int fewest_views, most_dark, hidden_views_allowed;
  float rest;
  int wake, prune;
};

constexpr float WINDOW_WIDTHS = 3;        // beyond which a spot is about 1% of its peak
constexpr float MOST_CORRELATION = 0.9f;  // between a spot's axes, which keeps it from being a line
constexpr float PI = 3.14159265f;
// A streak of up to so many widths is a Gaussian. A longer one has such ends, and a ridge.
constexpr float STREAK_ENDS = 3.8f;
constexpr float LONGEST_STREAK = 24;        // px, which the margin around an image holds
constexpr float LEAST_RIDGE = 0.01f;        // px; a shorter one is none
constexpr float RIDGE_AREA = 1.12837917f;   // that it adds for each width of its half: 2 / sqrt(pi)
constexpr float RIDGE_LIGHT = 0.79788456f;  // the same for the light: sqrt(2 / pi)
constexpr float TINY = 1e-30f;              // added to a divisor that may be zero
constexpr float STEP_RIDGE = 1e-4f;         // holds a particle in a direction that no camera tells

// N polynomials at a particle. Their coefficients lie side by side for each monomial.
template <int N>
INLINE void evaluate(const float* coefficients, int degree, const Particle& p, float* values) {
  for (int n = 0; n < N; n++)
    values[n] = 0;
  float xs = 1;
  for (int a = 0; a <= degree; a++, xs *= p.x) {
    float ys = xs;
    for (int b = 0; a + b <= degree; b++, ys *= p.y) {
      float zs = ys;
      for (int c = 0; a + b + c <= degree; c++, zs *= p.z, coefficients += N)
        for (int n = 0; n < N; n++)
          values[n] += coefficients[n] * zs;
    }
  }
}

INLINE float depth_of(const float* map, const Particle& p) {
  return map[8] * p.x + map[9] * p.y + map[10] * p.z + map[11];
}

// Adds to a view's streak a way that the particle moves about its place.
INLINE void lengthen_streak(const float* map, const Particle& p, const float* way,
                            ParticleView& view) {
  const float depth = depth_of(map, p);
  if (!(depth > 0)) return;
  const float receding = (map[8] * way[0] + map[9] * way[1] + map[10] * way[2]) / depth;
  float streak[2] = {view.streak_u, view.streak_v};
  for (int axis = 0; axis < 2; axis++, map += 4) {
    const float scaled = map[0] * p.x + map[1] * p.y + map[2] * p.z + map[3];
    const float moved = map[0] * way[0] + map[1] * way[1] + map[2] * way[2];
    streak[axis] += (moved - scaled * receding) / depth;
  }
  const float length = sqrtf(streak[0] * streak[0] + streak[1] * streak[1]);
  const float kept = length > LONGEST_STREAK ? LONGEST_STREAK / length : 1;
  view.streak_u = kept * streak[0];
  view.streak_v = kept * streak[1];
}

// Of an even line of length 1. It multiplies, since NVRTC 13 rounds a division by 12 as a product.
constexpr float LINE_VARIANCE = 1.0f / 12;

// Widens a covariance by a view's streak, and gives the spot a ridge for the rest of a long one.
INLINE void smear(ParticleView& view, float& uu, float& uv, float& vv) {
  const float u = view.streak_u;
  const float v = view.streak_v;
  const float square = u * u + v * v;
  view.spot.ridge_u = view.spot.ridge_v = 0;
  if (!(square > LEAST_RIDGE * LEAST_RIDGE)) return;
  const float ends = STREAK_ENDS * sqrtf(uu * u * u + 2 * uv * u * v + vv * v * v) / square;
  const float share = (1 - ends) * sqrtf(square) > LEAST_RIDGE ? ends : 1;
  const float variance = share * share * LINE_VARIANCE;
  uu += variance * u * u;
  uv += variance * u * v;
  vv += variance * v * v;
  view.spot.ridge_u = (1 - share) / 2 * u;
  view.spot.ridge_v = (1 - share) / 2 * v;
}

// How far a window reaches from a spot's centre along one axis. It stays within the margin.
INLINE float reach_of(float variance, float ridge) {
  return clamped(WINDOW_WIDTHS * sqrtf(variance) + fabsf(ridge), 0, MARGIN - 1);
}

// Sets a spot's shape, and with it the view's gain and area.
INLINE void shape(const float* otf, int degree, const Particle& p, ParticleView& view) {
  float values[4];
  evaluate<4>(otf + 8, degree, p, values);
  for (int n = 0; n < 4; n++)
    values[n] = clamped(values[n], otf[n], otf[4 + n]);
  float uu = values[0];
  float vv = values[2];
  const float most = MOST_CORRELATION * sqrtf(uu * vv);
  float uv = clamped(values[1], -most, most);
  smear(view, uu, uv, vv);
  const float determinant = uu * vv - uv * uv;
  view.spot.uu = vv / determinant;
  view.spot.uv = -uv / determinant;
  view.spot.vv = uu / determinant;
  view.spot.half_rows = 1 + (int)reach_of(vv, view.spot.ridge_v);
  view.full_strips = 1 + (int)(reach_of(uu, view.spot.ridge_u) / (STRIP / 2));
  const float area_of_ends = PI * sqrtf(determinant);
  const float ridge = sqrtf(Ridge(view.spot).square);
  view.area = area_of_ends * (1 + RIDGE_AREA * ridge);
  view.gain = values[3] / (area_of_ends * (1 + RIDGE_LIGHT * ridge));
}

// Sets a spot's place and peak. A camera cannot see a particle at an ignored pixel.
INLINE void project(const float* map, int degree, const Sensor& sensor, const int* images,
                    const Particle& p, ParticleView& view) {
  float scaled[2];
  evaluate<2>(map + 12, degree, p, scaled);
  const float depth = depth_of(map, p);
  const float u = scaled[0] / depth + 0.5f;  // from the corner of the first pixel
  const float v = scaled[1] / depth + 0.5f;
  const bool is_inside = depth > 0 && u >= 0 && v >= 0 && u < sensor.width && v < sensor.height;
  const bool is_seen =
      is_inside && !(sensor.is_masked && images[pixel_at(sensor, (int)u, (int)v)] & IGNORED);
  view.spot.u = is_seen ? u + (MARGIN - 0.5f) : 0;
  view.spot.v = is_seen ? v + (MARGIN - 0.5f) : 0;
  view.spot.strips = is_seen ? view.full_strips : 0;
  view.spot.peak = is_seen ? clamped(view.intensity * view.gain, 0, LARGEST_PEAK) : 0;
}

// Puts the `given` particles in the order of the items, and gives them their views (count,
// cameras). Tracked ones have known intensities (count, cameras). Another's brightness is a peak
// that each of its views has at least. `streaks` (count, 3) are their ways during the exposure.
// `former` and `changed` are for draw_spots, here and below.
SPREAD_KERNEL place_particles(const Particle* given, MAYBE const float* intensities,
                              MAYBE const float* streaks, const u64* items, i64 count, i64 cameras,
                              Space space, const Sensor* sensors, const float* maps,
                              const float* otf, const int* images, Particle* particles,
                              ParticleView* views, Spot* former, int* changed) {
  FOR_SHARE (i, count) {
    const i64 row = index_of(items[i], 32);
    const Particle p = given[row];
    ParticleView* own = views + i * cameras;
    float total_gain = 0;
    for (int c = 0; c < cameras; c++) {
      own[c].streak_u = own[c].streak_v = 0;
      if (streaks) lengthen_streak(maps + c * space.map_size, p, streaks + 3 * row, own[c]);
      shape(otf + c * space.otf_size, space.otf_degree, p, own[c]);
      total_gain += own[c].gain;
    }
    const float scale = intensities ? 1 : (float)cameras / total_gain;
    for (int c = 0; c < cameras; c++) {
      own[c].intensity = intensities ? intensities[row * cameras + c] : scale * p.brightness;
      project(maps + c * space.map_size, space.degree, sensors[c], images, p, own[c]);
      former[i * cameras + c] = {};
    }
    particles[i] = p;
    particles[i].brightness = scale * p.brightness;
    changed[i] = true;
  }
}

// Gives all spots the shapes and places of new tables. Each keeps its overlap with its former self.
SPREAD_KERNEL reshape_spots(Particle* particles, ParticleView* views, i64 count, i64 cameras,
                            Space space, const Sensor* sensors, const float* maps, const float* otf,
                            const int* images, Spot* former, int* changed) {
  FOR_SHARE (i, count) {
    const Particle p = particles[i];
    changed[i] = p.state != DROPPED;
    if (p.state == DROPPED) continue;
    for (int c = 0; c < cameras; c++) {
      ParticleView view = views[i * cameras + c];
      former[i * cameras + c] = view.spot;
      const float peak = view.intensity * view.gain;
      const float area = view.area;
      shape(otf + c * space.otf_size, space.otf_degree, p, view);
      view.intensity = peak * sqrtf(area / view.area) / view.gain;
      project(maps + c * space.map_size, space.degree, sensors[c], images, p, view);
      views[i * cameras + c] = view;
    }
  }
}

INLINE bool is_shaken(const Particle& p, i64 wake) {
  return p.state == MOVING || (p.state == RESTING && wake);
}

// moments (count, cameras, 3), which start at zero, receive what shake_particles needs. So does the
// roster of those that are shaken. No particle has `changed` yet.
SPREAD_KERNEL measure_places(const Particle* particles, const ParticleView* views, Batch batch,
                             i64 wake, const Sensor* sensors, const int* images, int* moments,
                             int* roster, int* roster_size, int* changed) {
  FOR_TEAMS (i, batch.count) {
    const i64 ahead = batch.particle(i + PREFETCHED / 2);
    if (LANES > 1 && i + PREFETCHED / 2 < batch.count && is_shaken(particles[ahead], wake))
      for (int c = 0; c < batch.cameras; c++)
        prefetch_window(images, sensors[c], views[ahead * batch.cameras + c].spot);
    FOR_COLUMNS (c, 1)
      changed[i + c] = false;
    if (!is_shaken(particles[batch.particle(i)], wake)) continue;
    enrol(roster, roster_size, i);
    for (int c = 0; c < batch.cameras; c++)
      add_moments<3>(images, sensors[c], views[batch.particle(i) * batch.cameras + c],
                     moments + 3 * (i * batch.cameras + c));
  }
}

// moments (count, cameras, 6), which start at zero, receive what the OTF is learnt from.
SPREAD_KERNEL measure_shapes(const ParticleView* views, Batch batch, const Sensor* sensors,
                             const int* images, int* moments) {
  FOR_TEAMS (i, batch.count)
    for (int c = 0; c < batch.cameras; c++)
      add_moments<6>(images, sensors[c], views[batch.particle(i) * batch.cameras + c],
                     moments + 6 * (i * batch.cameras + c));
}

struct Triple {
  float x, y, z;
};

// The derivatives of one coordinate of a pixel, whose row of the matrix is given.
INLINE Triple slopes_of(const float* row, const float* last_row, float pixel, float per_depth) {
  return {(row[0] - pixel * last_row[0]) * per_depth, (row[1] - pixel * last_row[1]) * per_depth,
          (row[2] - pixel * last_row[2]) * per_depth};
}

// The derivatives of a spot's place.
struct Slopes {
  Triple u, v;
  INLINE Slopes(const float* map, const Particle& p, const Spot& spot) {
    const float per_depth = 1 / depth_of(map, p);
    u = slopes_of(map, map + 8, spot.u - MARGIN, per_depth);
    v = slopes_of(map + 4, map + 8, spot.v - MARGIN, per_depth);
  }
};

// The normal equations of a Gauss-Newton step in three dimensions.
struct NormalEquations {
  float xx = 0;
  float yy = 0;
  float zz = 0;
  float xy = 0;
  float xz = 0;
  float yz = 0;
  Triple force = {0, 0, 0};
  float weight = 0;

  // One axis of an image. `own` and `mixed` are the stiffness along it, and between both axes.
  INLINE void add(Triple slopes, Triple others, float own, float mixed, float push) {
    const float x = own * slopes.x + mixed * others.x;
    const float y = own * slopes.y + mixed * others.y;
    const float z = own * slopes.z + mixed * others.z;
    xx += x * slopes.x;
    yy += y * slopes.y;
    zz += z * slopes.z;
    xy += x * slopes.y;
    xz += x * slopes.z;
    yz += y * slopes.z;
    force.x += push * slopes.x;
    force.y += push * slopes.y;
    force.z += push * slopes.z;
    weight += own;
  }

  // By Cramer's rule, after scaling the matrix to a trace of 1.
  INLINE Triple solve() const {
    const float scale = 1 / (xx + yy + zz + TINY);
    const float a = xx * scale + STEP_RIDGE;
    const float b = yy * scale + STEP_RIDGE;
    const float c = zz * scale + STEP_RIDGE;
    const float d = xy * scale;
    const float e = xz * scale;
    const float f = yz * scale;
    const float p = force.x * scale;
    const float q = force.y * scale;
    const float r = force.z * scale;
    const float cofactor_a = b * c - f * f;
    const float cofactor_b = a * c - e * e;
    const float cofactor_c = a * b - d * d;
    const float cofactor_d = e * f - d * c;
    const float cofactor_e = d * f - e * b;
    const float cofactor_f = d * e - a * f;
    const float inverse = 1 / (a * cofactor_a + d * cofactor_d + e * cofactor_e);
    return {(cofactor_a * p + cofactor_d * q + cofactor_e * r) * inverse,
            (cofactor_d * p + cofactor_b * q + cofactor_f * r) * inverse,
            (cofactor_e * p + cofactor_f * q + cofactor_c * r) * inverse};
  }

  // A step's RMS length in pixels, per axis.
  INLINE float pixels(Triple step) const {
    const float squared =
        (step.x * force.x + step.y * force.y + step.z * force.z) / (weight + TINY);
    return sqrtf(squared > 0 ? squared : 0);
  }
};

// Adds one view to the equations, and returns its weighted squared wish to move.
INLINE float add_view(NormalEquations& equations, const float* map, const Particle& p,
                      const ParticleView& view, const int* moments) {
  const Spot& spot = view.spot;
  const float per_brightness = 1 / (p.brightness + 1);
  const float share = spot.peak * per_brightness;
  const float du = (float)moments[1] / 4 * per_brightness;
  const float dv = (float)moments[2] / 4 * per_brightness;
  const float push_u = view.area * (spot.uu * du + spot.uv * dv);
  const float push_v = view.area * (spot.uv * du + spot.vv * dv);
  const float stiffness = view.area / 2 * share * share;
  const Slopes slopes(map, p, spot);
  float uu = spot.uu;
  float uv = spot.uv;
  float vv = spot.vv;
  if (has_ridge(spot)) {  // only its ends resist a step along it
    const Ridge ridge(spot);
    const float slack = (1 - 1 / (1 + RIDGE_AREA * sqrtf(ridge.square))) / ridge.square;
    uu -= slack * ridge.along_u * ridge.along_u;
    uv -= slack * ridge.along_u * ridge.along_v;
    vv -= slack * ridge.along_v * ridge.along_v;
  }
  equations.add(slopes.u, slopes.v, stiffness * uu, stiffness * uv, push_u * share);
  equations.add(slopes.v, slopes.u, stiffness * vv, stiffness * uv, push_v * share);
  return 2 * (push_u * du + push_v * dv);
}

INLINE float asked_intensity(const Shake& shake, const ParticleView& view, const int* moments) {
  return view.intensity + shake.intensity_damping * (float)moments[0] / 4 / view.gain;
}

// The intensity that the image asks for, drawn towards the particle's others, and less a penalty.
INLINE float next_intensity(const Shake& shake, const Particle& p, const ParticleView& view,
                            const int* moments) {
  const float prior =
      shake.coupling * (p.brightness - view.intensity) - shake.penalty / (p.brightness + 1);
  return clamped(asked_intensity(shake, view, moments) + prior, 0, LARGEST_PEAK);
}

// Whether a particle lies beyond the horizon of its spot's tile.
INLINE bool may_be_hidden(const float* axis, const float* horizons, const Sensor& sensor,
                          const Particle& p, const Spot& spot) {
  const int column = (int)(spot.u - MARGIN) / TILE;
  const int row = (int)(spot.v - MARGIN) / TILE;
  const float horizon = horizons[sensor.first_tile + row * sensor.columns + column];
  return axis[0] * p.x + axis[1] * p.y + axis[2] * p.z > horizon;
}

// Whether enough of the cameras that see a particle show it. The shake's dark views are of all.
INLINE bool is_lit(const Shake& shake, const Particle& p, int lit, int seen, int cameras) {
  const bool is_established = p.iteration == ESTABLISHED;
  const int most_dark = shake.most_dark + (is_established ? shake.hidden_views_allowed : 0);
  const bool goes_on = is_established && lit == seen && lit >= 2;
  return goes_on || (lit >= shake.fewest_views && (seen - lit) * cameras <= most_dark * seen);
}

// One damped Gauss-Newton step for a batch of particles at once. One that would hardly change rests
// until it is woken. `horizons` has each camera's axis of depth, and then all cameras' tiles.
SPREAD_KERNEL shake_particles(Particle* particles, ParticleView* views, Batch batch, Space space,
                              Shake shake, const int* moments, const int* roster,
                              const int* roster_size, const Sensor* sensors, const float* maps,
                              MAYBE const float* horizons, const int* images, Spot* former,
                              int* changed) {
  FOR_SHARE (place, roster_length(roster_size, batch.count)) {
    const i64 i = enrolled(roster, place);
    Particle p = particles[batch.particle(i)];
    if (!is_shaken(p, shake.wake)) continue;
    ParticleView* own = views + batch.particle(i) * batch.cameras;
    const int* own_moments = moments + 3 * i * batch.cameras;

    // 1. Ask each image for a step, and for an intensity.
    NormalEquations equations;
    float misfit = 0;
    float sum = 0;
    float highest = 0;
    int seen = 0;
    u32 hidden = 0;  // a bit for each camera that is dark beyond its horizon
    for (int c = 0; c < batch.cameras; c++) {
      if (!own[c].spot.strips) continue;
      if (horizons &&
          may_be_hidden(horizons + 3 * c, horizons + 3 * batch.cameras, sensors[c], p,
                        own[c].spot) &&
          asked_intensity(shake, own[c], own_moments + 3 * c) <= shake.dimmest * p.brightness) {
        hidden |= 1u << c;
        continue;
      }
      misfit += add_view(equations, maps + c * space.map_size, p, own[c], own_moments + 3 * c);
      const float intensity = next_intensity(shake, p, own[c], own_moments + 3 * c);
      sum += intensity;
      highest = intensity > highest ? intensity : highest;
      seen++;
    }

    const Particle before = p;
    p.misfit = 2 * misfit / (equations.weight + STEP_RIDGE);
    p.brightness = seen > 2 ? (sum - highest) / (float)(seen - 1) : sum / 2;

    // 2. Judge the particle by those intensities.
    const float ceiling = shake.highest_ratio * p.brightness;
    float change = 0;
    int lit = 0;
    for (int c = 0; c < batch.cameras; c++) {
      if (!own[c].spot.strips) continue;
      const float intensity = clamped(next_intensity(shake, before, own[c], own_moments + 3 * c), 0,
                                      hidden >> c & 1 ? 0 : ceiling);
      lit += intensity > shake.dimmest * p.brightness;
      change += fabsf(intensity - own[c].intensity);
    }
    const Triple step = equations.solve();
    const float length = equations.pixels(step);
    const bool is_inside =
        fabsf(p.x) <= space.half[0] && fabsf(p.y) <= space.half[1] && fabsf(p.z) <= space.half[2];
    const bool is_sound =
        is_inside && is_lit(shake, p, lit, seen, batch.cameras) && p.brightness >= shake.faintest;
    const bool is_still = shake.damping * length < shake.rest && change < shake.rest * sum;
    p.state = shake.prune && !is_sound ? DROPPED : is_still && is_sound ? RESTING : MOVING;

    // 3. Move it, or take its spots away.
    if (p.state == MOVING) {
      const bool is_long = shake.damping * length > shake.longest_step;
      const float share = is_long ? shake.longest_step / length : shake.damping;
      p.x += share * step.x;
      p.y += share * step.y;
      p.z += share * step.z;
    }
    particles[batch.particle(i)] = p;
    if (p.state == RESTING) continue;
    changed[i] = true;
    for (int c = 0; c < batch.cameras; c++) {
      former[i * batch.cameras + c] = own[c].spot;
      if (own[c].spot.strips)
        own[c].intensity = clamped(next_intensity(shake, before, own[c], own_moments + 3 * c), 0,
                                   hidden >> c & 1 ? 0 : ceiling);
      project(maps + c * space.map_size, space.degree, sensors[c], images, p, own[c]);
      if (p.state == DROPPED) own[c].spot.strips = 0;
    }
  }
}
