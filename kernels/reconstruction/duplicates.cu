// Sorting the particles by place, and dropping those that were found twice.

constexpr int LAST_CELL = 1023;           // along an axis, as a code has ten bits for each
constexpr u64 DROPPED_CODE = 1ull << 30;  // beyond all cells

INLINE int cell_of(float at, float cells) {
  const float place = (at + 1) * cells;
  return place > LAST_CELL ? LAST_CELL : place > 0 ? (int)place : 0;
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
    items[i] = (p.state == DROPPED ? DROPPED_CODE : code) << 32 | (u64)i;
  }
}

// One thread. *kept receives how many of the sorted items are not dropped.
KERNEL count_kept(const u64* items, i64 count, i64* kept) {
  if (!thread_index()) *kept = first_from(items, count, 32, DROPPED_CODE);
}

// items (most) receives the indices of every so many of the first *kept particles, and then zeros.
KERNEL choose_sample(const i64* kept, i64 most, u64* items) {
  const i64 step = *kept / most + 1;
  FOR_EACH (i, most)
    items[i] = i * step < *kept ? i * step : 0;
}

constexpr float END_TO_END = 0.7f;   // of the distance at which two streaks just touch
constexpr float FAINT_REST = 0.35f;  // of a streak's light: what a misfit of it may leave
constexpr float REST_REACH = 3;      // times that of a duplicate, as a halo leaves light beside it

// Whether a particle's spots lie within so many pixels of another's, in every camera that sees
// both. Each may slide along both streaks, but only from `least_slide` of the way to where they
// part.
INLINE bool look_alike(const ParticleView* ours, const ParticleView* theirs, i64 cameras,
                       float pixels, float least_slide) {
  for (i64 camera = 0; camera < cameras; camera++) {
    const ParticleView& one = ours[camera];
    const ParticleView& two = theirs[camera];
    if (!one.spot.strips || !two.spot.strips) continue;
    float du = one.spot.u - two.spot.u;
    float dv = one.spot.v - two.spot.v;
    const float sign = one.streak_u * two.streak_u + one.streak_v * two.streak_v < 0 ? -1 : 1;
    const float u = (one.streak_u + sign * two.streak_u) / 2;
    const float v = (one.streak_v + sign * two.streak_v) / 2;
    const float slide = clamped((du * u + dv * v) / (u * u + v * v + TINY), -1, 1);
    if (fabsf(slide) >= least_slide) {
      du -= slide * u;
      dv -= slide * v;
    }
    if (du * du + dv * dv > pixels * pixels) return false;
  }
  return true;
}

// Whether a particle is so faint beside a streaked one that it may only be what that has left.
INLINE bool may_be_rest(const Particle& p, const Particle& other, const ParticleView& of_other) {
  const bool is_streaked = of_other.streak_u != 0 || of_other.streak_v != 0;
  return is_streaked && p.brightness < FAINT_REST * other.brightness;
}

// is_duplicate receives whether a particle looks like an older one, or is a part of another's
// streak. That one then lies within `reach` on each axis. Two streaked particles may overlap,
// whereas the parts of one meet end to end. The particles are in the order of the sorted items.
SPREAD_KERNEL find_duplicates(const Particle* particles, const ParticleView* views,
                              const u64* items, i64 count, i64 cameras, double cells, double reach,
                              double pixels, int* is_duplicate) {
  FOR_SHARE (i, count) {
    const Particle p = particles[i];
    const float r = (float)reach;
    const float n = (float)cells;
    is_duplicate[i] = false;
    if (p.state == DROPPED) continue;
    bool found = false;
    for (int a = cell_of(p.x - r, n); a <= cell_of(p.x + r, n); a++)
      for (int b = cell_of(p.y - r, n); b <= cell_of(p.y + r, n); b++)
        for (int c = cell_of(p.z - r, n); c <= cell_of(p.z + r, n); c++) {
          const u64 code = cell_code(a, b, c);
          i64 j = code == items[i] >> 32 ? i : first_from(items, count, 32, code);
          while (j > 0 && items[j - 1] >> 32 == code)
            j--;
          for (; j < count && items[j] >> 32 == code; j++) {
            const Particle& other = particles[j];
            const bool is_older =
                other.iteration < p.iteration || (other.iteration == p.iteration && j < i);
            const bool is_near =
                fabsf(other.x - p.x) <= r && fabsf(other.y - p.y) <= r && fabsf(other.z - p.z) <= r;
            if (!is_near) continue;
            const ParticleView* ours = views + i * cameras;
            const ParticleView* theirs = views + j * cameras;
            const bool is_rest = may_be_rest(p, other, *theirs);
            if (is_rest)
              found |= look_alike(ours, theirs, cameras, REST_REACH * (float)pixels, 0);
            else if (is_older && !may_be_rest(other, p, *ours))
              found |= look_alike(ours, theirs, cameras, (float)pixels, END_TO_END);
          }
        }
    is_duplicate[i] = found;
  }
}

// Drops the chosen particles. `former` receives their spots, for draw_spots.
SPREAD_KERNEL drop_particles(const int* chosen, i64 count, i64 cameras, Particle* particles,
                             ParticleView* views, Spot* former) {
  FOR_SHARE (i, count) {
    if (!chosen[i]) continue;
    particles[i].state = DROPPED;
    for (i64 at = i * cameras; at < (i + 1) * cameras; at++) {
      former[at] = views[at].spot;
      views[at].spot.strips = 0;
    }
  }
}
