// Stage 4, continued: bound where a tuple's particle can be, and drop the tuple if that is nowhere in its
// voxel.
//
// Let F(p) be the sum of squared distances from p to the tuple's m rays: a quadratic with matrix A, the sum
// of their projectors. A particle p has F(p) <= m reach^2. For any point q, with g half the gradient there,
// and any lower bound L on A's eigenvalues,
//
//     F(p) >= F(q) - 2 |g| r + L r^2,   r = |p - q|,
//
// which bounds r. The bound holds however badly q is solved for, so float32 and parallel rays are safe.
// A finished tuple's particle is the minimum of F, which lies within |g| / L of q.

struct Quadratic {
  Floats xx, yy, zz, xy, xz, yz;  // A
  Vector feet;                    // F(p) = p.A.p - 2 feet.p + constant
  Floats constant;

  INLINE void add(const Line& line) {
    const Vector& d = line.direction;
    xx = mul_add(-d.x, d.x, xx);
    yy = mul_add(-d.y, d.y, yy);
    zz = mul_add(-d.z, d.z, zz);
    xy = mul_add(-d.x, d.y, xy);
    xz = mul_add(-d.x, d.z, xz);
    yz = mul_add(-d.y, d.z, yz);
    feet = feet + cross(d, line.moment);
    constant += dot(line.moment, line.moment);
  }
};

struct Ball {
  Vector centre;
  Floats radius;
  Mask possible;
};

// `half` is half a voxel; `corner` is its length plus the reach.
INLINE Ball bound_particle(const Quadratic& f, float m, bool finished, float reach, Vector half, float corner) {
  // A slight pull to the voxel's centre gives parallel rays a sensible q.
  const float pull = 1e-4f * m;
  const Floats xx = f.xx + pull, yy = f.yy + pull, zz = f.zz + pull;
  const Vector row_x = {xx, f.xy, f.xz}, row_y = {f.xy, yy, f.yz}, row_z = {f.xz, f.yz, zz};
  const Vector co_x = cross(row_y, row_z), co_y = cross(row_z, row_x), co_z = cross(row_x, row_y);
  const Floats determinant = dot(row_x, co_x), inverse = rough_inverse(determinant);
  const Vector q = {dot(co_x, f.feet) * inverse, dot(co_y, f.feet) * inverse, dot(co_z, f.feet) * inverse};

  // The eigenvalues have a known sum, so the least is at least determinant / (mean of the other two)^2. Any
  // lower bound put into the right side gives a better one.
  const float half_trace = m + 1.5f * pull;
  const Floats rounded_down = 0.999f * determinant;
  Floats low = rounded_down * (1 / (half_trace * half_trace));
  for (int round = 0; round < 2; round++) {
    const Floats mean = mul_add(low, splat(-0.5f), splat(half_trace));
    low = rounded_down * rough_inverse(mean * mean);
  }
  low = most(low - 1.1f * pull, splat(1e-12f * pull));

  const Vector g = {dot({f.xx, f.xy, f.xz}, q) - f.feet.x, dot({f.xy, f.yy, f.yz}, q) - f.feet.y,
                    dot({f.xz, f.yz, f.zz}, q) - f.feet.z};
  // No point of the voxel is farther from q than this, and it is the scale of all rounding here.
  const Floats far = magnitude(q.x) + magnitude(q.y) + magnitude(q.z) + corner;
  const Floats rounding = far * (1e-6f * m * (1 + 0.125f * m));
  const Floats slope = magnitude(g.x) + magnitude(g.y) + magnitude(g.z) + rounding;
  const Floats room = m * reach * reach + rounding * far - (dot(g, q) - dot(f.feet, q) + f.constant);

  const Floats discriminant = mul_add(slope, slope, low * room);
  const Floats scaled = finished ? slope : slope + root(most(discriminant, splat(0.0f)));
  const Floats radius = least(scaled * (1.001f * rough_inverse(low)), far);
  const Vector outside = {most(magnitude(q.x) - half.x, splat(0.0f)), most(magnitude(q.y) - half.y, splat(0.0f)),
                          most(magnitude(q.z) - half.z, splat(0.0f))};
  return {q, radius,
          at_most(splat(0.0f), least(discriminant, mul_add(2.0f * slope, radius, room))) &
              at_most(dot(outside, outside), radius * radius)};
}

// Joins each link to its tuple of `size - 1` visits in `shorter`; a pair's link names its first visit itself.
// Those still possible go to longer (size, capacity + SPARE), with the run of their last ray, and the centre
// and squared radius of a ball that any further ray must meet. If they are `finished`, their own rays must.
//
// taken_by, unless null, is per ray of the frame: the accepted match that it serves, or a number of its own.
KERNEL narrow_links(const int* links, const u64* link_count, const int* shorter, i64 size, i64 finished,
                    const int* visits, const float* columns, i64 pitch, Keys keys, Box box, const int* ids,
                    const int* taken_by, int* longer, float* balls, int* last_runs, i64 capacity, u64* length) {
  const i64 count = length_of(link_count, capacity), step = capacity + SPARE;
  // Widened by the rounding of the voxel's centre.
  const float hx = box.half[0] / keys.shape[0] + 1e-6f, hy = box.half[1] / keys.shape[1] + 1e-6f;
  const float hz = box.half[2] / keys.shape[2] + 1e-6f;
  const float m = (float)size, corner = sqrtf(hx * hx + hy * hy + hz * hz) + box.reach;
  List list(length, capacity);
  FOR_LANES (i, count) {
    Mask live = first_lanes(count - i);
    const Ints tuple = load(links + i, live), newest = load(links + step + i, live);
    const auto member = [&](i64 n) { return size == 2 ? tuple : gather_nearby(shorter + n * step, tuple); };

    const Floats zero = splat(0.0f);
    Quadratic f = {splat(m), splat(m), splat(m), zero, zero, zero, {zero, zero, zero}, zero};
    f.add(gather_lines(columns, pitch, newest));
    for (i64 n = 0; n < size - 1; n++) f.add(gather_lines(columns, pitch, member(n)));
    const Ball ball = bound_particle(f, m, finished, box.reach, {splat(hx), splat(hy), splat(hz)}, corner);
    const Floats squared = (ball.radius + box.reach) * (ball.radius + box.reach);

    for (i64 n = 0; n < size && finished; n++) {
      const Vector gap = gather_lines(columns, pitch, n ? member(n - 1) : newest).moment_about(ball.centre);
      live &= at_most(dot(gap, gap), squared);
    }
    if (taken_by) {
      const auto match_of = [&](Ints visit) {
        return gather(taken_by, gather(ids, keys.places_of(gather(visits, visit))));
      };
      const Ints match = match_of(newest);
      for (i64 n = 0; n < size - 1; n++) live &= differ(match, match_of(member(n)));
    }

    const Slot slot = list.append(live & ball.possible);
    for (i64 n = 0; n < size - 1; n++) slot.put(longer + n * step, member(n));
    slot.put(longer + (size - 1) * step, newest);
    slot.put(last_runs, high_bits(gather_nearby(visits, newest), keys.ray_bits));
    slot.put(balls, ball.centre.x);
    slot.put(balls + step, ball.centre.y);
    slot.put(balls + 2 * step, ball.centre.z);
    slot.put(balls + 3 * step, squared);
  }
}
