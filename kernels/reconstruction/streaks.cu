// Fitting the particles' streaks to the images, as shaking fits their places.
//
// A change of its streak moves the light that a particle gives at each instant, in proportion to
// that instant's time from the middle of the exposure.
// reconstruction/backends/numpy_streaks.py does the same operations in the same order.

constexpr int STREAK_SUMS = 5;
constexpr float PER_STIFFNESS = 65536;  // units of its sums, which are whole numbers
constexpr float STREAK_DAMPING = 0.8f;  // as neighbours change theirs at the same time
constexpr float STREAK_STEP = 1.5f;     // px at most, since each end moves by half of it
constexpr float STREAK_RIDGE = 0.004f;  // holds a streak that is too short to show
constexpr float STREAK_REST = 0.05f;    // px: a change that is not worth drawing

// The mean time, in exposures, at which a particle lights a pixel.
struct Instants {
  float of_ridge, per_u, per_v;
  INLINE Instants(const ParticleView& view) {
    const Spot& spot = view.spot;
    const float u = view.streak_u - 2 * spot.ridge_u;  // the part that widens the Gaussian
    const float v = view.streak_v - 2 * spot.ridge_v;
    const float whole = view.streak_u * view.streak_u + view.streak_v * view.streak_v;
    const float share = sqrtf((u * u + v * v) / (whole + TINY));
    of_ridge = (1 - share) / 2;
    per_u = share * LINE_VARIANCE * (spot.uu * u + spot.uv * v);
    per_v = share * LINE_VARIANCE * (spot.uv * u + spot.vv * v);
  }
  INLINE StripFloats at(const OffRidge& off) const {
    return of_ridge * off.nearest + per_u * off.du + per_v * off.dv;
  }
};

// sums (count, cameras, STREAK_SUMS), which start at zero, receive each view's pull on its streak
// along u and v, and its stiffness as uu, uv and vv. All are over the spot's area.
SPREAD_KERNEL measure_streaks(const ParticleView* views, Batch batch, const Sensor* sensors,
                              const int* images, int* sums) {
  FOR_TEAMS (i, batch.count)
    for (int c = 0; c < batch.cameras; c++) {
      const ParticleView view = views[batch.particle(i) * batch.cameras + c];
      const Spot& spot = view.spot;
      const Instants instants(view);
      StripFloats totals[STREAK_SUMS] = {};
      for (int strip = 0; strip < spot.strips; strip++) {
        const StripFloats columns = columns_of(spot, strip);
        const int* row = images + corner_of(sensors[c], spot) + strip * STRIP;
        float dv = (float)top_of(spot) - spot.v;
        for (int y = 0; y < 2 * spot.half_rows; y++, row += sensors[c].pitch, dv += 1) {
          const OffRidge off(spot, columns, dv);
          const StripFloats timed = off.height * instants.at(off);
          const StripFloats slope_u = timed * (spot.uu * off.du + spot.uv * off.dv);
          const StripFloats slope_v = timed * (spot.uv * off.du + spot.vv * off.dv);
          const StripFloats light = as_floats(telling_light(load_strip(row)));
          totals[0] += light * slope_u;
          totals[1] += light * slope_v;
          totals[2] += PER_STIFFNESS * slope_u * slope_u;
          totals[3] += PER_STIFFNESS * slope_u * slope_v;
          totals[4] += PER_STIFFNESS * slope_v * slope_v;
        }
      }
      const float per_area = 1 / view.area;
      for (int n = 0; n < STREAK_SUMS; n++)
        add_columns(sums + STREAK_SUMS * (i * batch.cameras + c) + n,
                    as_ints(clamped_strip(totals[n] * per_area, LARGEST_MOMENT)));
    }
}

// One damped Gauss-Newton step in the ways of a batch of particles. Each spot keeps its light. A
// particle whose streak changes is woken.
SPREAD_KERNEL shake_streaks(Particle* particles, ParticleView* views, Batch batch, Space space,
                            const int* sums, const Sensor* sensors, const float* maps,
                            const float* otf, const int* images, Spot* former, int* changed) {
  FOR_SHARE (i, batch.count) {
    const Particle p = particles[batch.particle(i)];
    ParticleView* own = views + batch.particle(i) * batch.cameras;
    changed[i] = false;
    if (p.state == DROPPED) continue;

    // 1. Ask each image for a change of the way.
    NormalEquations equations;
    const float per_brightness = 1 / (p.brightness + 1);
    for (int c = 0; c < batch.cameras; c++) {
      if (!own[c].spot.strips) continue;
      const int* measured = sums + STREAK_SUMS * (i * batch.cameras + c);
      const float share = own[c].spot.peak * per_brightness;
      const float pull = own[c].area * share * per_brightness / 4;
      const float stiffness = own[c].area * share * share;
      const float uu = stiffness * ((float)measured[2] / PER_STIFFNESS + STREAK_RIDGE);
      const float uv = stiffness * ((float)measured[3] / PER_STIFFNESS);
      const float vv = stiffness * ((float)measured[4] / PER_STIFFNESS + STREAK_RIDGE);
      const Slopes slopes(maps + c * space.map_size, p, own[c].spot);
      equations.add(slopes.u, slopes.v, uu, uv, pull * (float)measured[0]);
      equations.add(slopes.v, slopes.u, vv, uv, pull * (float)measured[1]);
    }
    const Triple step = equations.solve();
    const float length = STREAK_DAMPING * equations.pixels(step);
    if (!(length > STREAK_REST)) continue;

    // 2. Give each view its part of it.
    const float share = STREAK_DAMPING * (length > STREAK_STEP ? STREAK_STEP / length : 1);
    const float way[3] = {share * step.x, share * step.y, share * step.z};
    changed[i] = true;
    particles[batch.particle(i)].state = MOVING;
    for (int c = 0; c < batch.cameras; c++) {
      ParticleView view = own[c];
      former[i * batch.cameras + c] = view.spot;
      lengthen_streak(maps + c * space.map_size, p, way, view);
      shape(otf + c * space.otf_size, space.otf_degree, p, view);
      project(maps + c * space.map_size, space.degree, sensors[c], images, p, view);
      own[c] = view;
    }
  }
}
