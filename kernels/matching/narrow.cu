// Stage 4, continued: bound where a tuple's particle can be, and drop the tuple if that is nowhere
// in its voxel.
//
// Let F(p) be the sum of squared distances from p to the tuple's m rays: a quadratic with matrix A,
// the sum of their projectors. A particle p has F(p) <= the sum of their squared reaches, its
// `allowance`. For any point q, with g half the gradient there, and any lower bound L on A's
// eigenvalues,
//
//     F(p) >= F(q) - 2 |g| r + L r^2,   r = |p - q|,
//
// which bounds r. The bound holds however badly q is solved for, so float32 and parallel rays are
// safe. A finished tuple's particle is the minimum of F, if its rays weigh the same, which lies
// within |g| / L of q.

// Margins, all of which err towards keeping a tuple. A rough inverse is off by under 0.04%.
constexpr float INVERSE_UP = 1.001f;  // covers one of those
constexpr float INVERSE_DOWN = 0.999f;
constexpr float PAIR_RADIUS_UP = 1.003f;    // covers the few in a pair's radius
constexpr float PAIR_HALF_DOWN = 0.495f;    // a half, less the error of 1 / sine^2
constexpr float PAIR_CENTRE_ERROR = 2e-3f;  // of a voxel's corner, from the same
constexpr float PAIR_MOST_COSINE = 0.99f;   // 8 degrees, below which those three do not hold
constexpr float RIDGE =
    1e-4f;  // per ray: a pull to the voxel's centre, which gives parallel rays a q
constexpr float RIDGE_UP = 1.1f;            // for taking it off the eigenvalue again
constexpr float LEAST_EIGENVALUE = 1e-12f;  // of the ridge, so that it can divide
constexpr float ROUNDING = 1e-6f;           // of a length, for each ray that is summed
constexpr float ROUNDING_GROWTH = 0.125f;   // since later rays are added to a larger sum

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

INLINE Mask meets_voxel(Vector centre, Floats radius, Vector half) {
  const Floats zero = splat(0.0f);
  const Vector outside = {most(magnitude(centre.x) - half.x, zero),
                          most(magnitude(centre.y) - half.y, zero),
                          most(magnitude(centre.z) - half.z, zero)};
  return at_most(dot(outside, outside), radius * radius);
}

// Most tuples are pairs, whose minimum has a closed form: F is half their squared gap at the
// midpoint of their nearest approach, and L is 1 - |cosine|. The lines must not be nearly parallel.
INLINE Ball bound_pair(const Line& a, const Line& b, Floats cosine, Floats allowance, Vector half,
                       float corner) {
  const Vector foot_a = cross(a.direction, a.moment);
  const Vector foot_b = cross(b.direction, b.moment);
  const Floats per_sine_squared = rough_inverse(mul_add(-cosine, cosine, splat(1.0f)));
  const Floats to_b = dot(foot_b, a.direction);
  const Floats to_a = dot(foot_a, b.direction);
  const Vector along =
      a.direction * mul_add(cosine, to_a, to_b) + b.direction * mul_add(cosine, to_b, to_a);
  const Vector q = (foot_a + foot_b + along * per_sine_squared) * splat(0.5f);
  const Floats twist = dot(a.direction, b.moment) + dot(b.direction, a.moment);
  const Floats room = mul_add(twist * twist, -PAIR_HALF_DOWN * per_sine_squared, allowance);
  const Floats exact =
      root(most(room, splat(0.0f)) * (1.0f + magnitude(cosine)) * per_sine_squared);
  const Floats radius = mul_add(exact, splat(PAIR_RADIUS_UP), splat(PAIR_CENTRE_ERROR * corner));
  return {q, radius, at_most(splat(0.0f), room) & meets_voxel(q, radius, half)};
}

// `half` is half a voxel; `corner` is its length plus the reach.
INLINE Ball bound_particle(const Quadratic& f, float m, bool finished, Floats allowance,
                           Vector half, float corner) {
  const float ridge = RIDGE * m;
  const Floats xx = f.xx + ridge;
  const Floats yy = f.yy + ridge;
  const Floats zz = f.zz + ridge;
  const Vector row_x = {xx, f.xy, f.xz};
  const Vector row_y = {f.xy, yy, f.yz};
  const Vector row_z = {f.xz, f.yz, zz};
  const Vector co_x = cross(row_y, row_z);
  const Vector co_y = cross(row_z, row_x);
  const Vector co_z = cross(row_x, row_y);
  const Floats determinant = dot(row_x, co_x);
  const Floats inverse = rough_inverse(determinant);
  const Vector q = {dot(co_x, f.feet) * inverse, dot(co_y, f.feet) * inverse,
                    dot(co_z, f.feet) * inverse};

  // The eigenvalues have a known sum, so the least is at least determinant / (mean of the other
  // two)^2. Any lower bound put into the right side gives a better one.
  const float half_trace = m + 3 * ridge / 2;
  const Floats rounded_down = INVERSE_DOWN * determinant;
  Floats low = rounded_down * (1 / (half_trace * half_trace));
  for (int round = 0; round < 2; round++) {
    const Floats mean = mul_add(low, splat(-0.5f), splat(half_trace));
    low = rounded_down * rough_inverse(mean * mean);
  }
  low = most(low - RIDGE_UP * ridge, splat(LEAST_EIGENVALUE * ridge));

  const Vector g = {dot({f.xx, f.xy, f.xz}, q) - f.feet.x, dot({f.xy, f.yy, f.yz}, q) - f.feet.y,
                    dot({f.xz, f.yz, f.zz}, q) - f.feet.z};
  // No point of the voxel is farther from q than this, and it is the scale of all rounding here.
  const Floats far = magnitude(q.x) + magnitude(q.y) + magnitude(q.z) + corner;
  const Floats rounding = far * (ROUNDING * m * (1 + ROUNDING_GROWTH * m));
  const Floats slope = magnitude(g.x) + magnitude(g.y) + magnitude(g.z) + rounding;
  const Floats room = allowance + rounding * far - (dot(g, q) - dot(f.feet, q) + f.constant);

  const Floats discriminant = mul_add(slope, slope, low * room);
  const Floats scaled = finished ? slope : slope + root(most(discriminant, splat(0.0f)));
  const Floats radius = least(scaled * (INVERSE_UP * rough_inverse(low)), far);
  const Floats room_at_the_rim = mul_add(2.0f * slope, radius, room);
  const Mask has_room = at_most(splat(0.0f), least(discriminant, room_at_the_rim));
  return {q, radius, has_room & meets_voxel(q, radius, half)};
}

// A line from the table of rows, about a point. Its squared reach is added to the allowance.
INLINE Line line_in(const float* rows, Ints place, Vector point, Floats& allowance) {
  Floats row[7];
  gather_rows<7>(rows, place, row);
  allowance += row[6];
  return line_about(row, point);
}

// What the two kernels below share.
struct Narrowing {
  const int *ids, *taken_by;
  const Keys keys;
  const Voxels voxels;
  // Half a voxel, widened by the rounding of its centre.
  const float hx = 0.5f * voxels.hx + ROUNDING;
  const float hy = 0.5f * voxels.hy + ROUNDING;
  const float hz = 0.5f * voxels.hz + ROUNDING;

  INLINE Vector half() const { return {splat(hx), splat(hy), splat(hz)}; }
  INLINE float corner(const SearchBox& box) const {
    return sqrtf(hx * hx + hy * hy + hz * hz) + box.reach;
  }

  INLINE Mask may_join(Ints a, Ints b) const {
    return differ(gather(taken_by, gather(ids, a)), gather(taken_by, gather(ids, b)));
  }
};

INLINE Quadratic no_rays(float m) {
  const Floats zero = splat(0.0f);
  return {splat(m), splat(m), splat(m), zero, zero, zero, {zero, zero, zero}, zero};
}

INLINE void put_ball(const Slot& slot, float* balls, i64 step, const Ball& ball) {
  slot.put(balls, ball.centre.x);
  slot.put(balls + step, ball.centre.y);
  slot.put(balls + 2 * step, ball.centre.z);
  slot.put(balls + 3 * step, ball.radius);
}

// Turns links from a place in the table to a visit into pairs. Those still possible go to longer
// (2, capacity + SPARE) as places in the slab's table, with the run of their last ray, and in balls
// (4, capacity + SPARE) the centre and radius of where their particle can be. rows is from
// pack_rows.
//
// taken_by is per ray of the frame: the accepted match that it serves, or a number of its own.
KERNEL narrow_pairs(const int* links, const u64* link_count, const Visit* visits, const float* rows,
                    Keys keys, SearchBox box, const int* ids, MAYBE const int* taken_by,
                    int* longer, float* balls, int* last_runs, i64 capacity, u64* length,
                    Pass pass) {
  const i64 count = length_of(link_count, capacity);
  const i64 step = capacity + SPARE;
  const Narrowing slab = {ids, taken_by, keys, Voxels(keys, box)};
  const float corner = slab.corner(box);
  List list(length, capacity, count, pass);
  FOR_LANES (i, count) {
    if (list.full()) break;
    Mask live = first_lanes(count - i);
    const Visits key = gather(visits, load(links + step + i, live));
    const Ints first = load(links + i, live);
    const Ints second = keys.places_of(key);
    const Ints run = high_bits(key, keys.ray_bits);
    const Vector centre = slab.voxels.centre_of(run);
    Floats allowance = splat(0.0f);
    const Line a = line_in(rows, first, centre, allowance);
    const Line b = line_in(rows, second, centre, allowance);
    const Floats cosine = dot(a.direction, b.direction);
    Ball ball;
    if (live & at_most(splat(PAIR_MOST_COSINE), magnitude(cosine))) {
      Quadratic f = no_rays(2);
      f.add(a);
      f.add(b);
      ball = bound_particle(f, 2, false, allowance, slab.half(), corner);
    } else {
      ball = bound_pair(a, b, cosine, allowance, slab.half(), corner);
    }
    if (taken_by) live &= slab.may_join(first, second);

    const Slot slot = list.append(live & ball.possible);
    slot.put(longer, first);
    slot.put(longer + step, second);
    slot.put(last_runs, run);
    put_ball(slot, balls, step, ball);
  }
}

// The same for links from a tuple of `size - 1` places in `shorter`. If the new ones are
// `finished`, and weigh the same, their own rays must meet the ball too.
KERNEL narrow_tuples(const int* links, const u64* link_count, const int* shorter, i64 size,
                     i64 finished, const Visit* visits, const float* rows, Keys keys, SearchBox box,
                     const int* ids, MAYBE const int* taken_by, int* longer, float* balls,
                     int* last_runs, i64 capacity, u64* length, Pass pass) {
  const i64 count = length_of(link_count, capacity);
  const i64 step = capacity + SPARE;
  const Narrowing slab = {ids, taken_by, keys, Voxels(keys, box)};
  const float corner = slab.corner(box);
  List list(length, capacity, count, pass);
  FOR_LANES (i, count) {
    if (list.full()) break;
    Mask live = first_lanes(count - i);
    const Visits key = gather(visits, load(links + step + i, live));
    const Ints tuple = load(links + i, live);
    const Ints newest = keys.places_of(key);
    const Ints run = high_bits(key, keys.ray_bits);
    const Vector centre = slab.voxels.centre_of(run);
    const auto member = [&](i64 n) {
      return n == size - 1 ? newest : gather(shorter + n * step, tuple);
    };

    Quadratic f = no_rays((float)size);
    Floats allowance = splat(0.0f);
    for (i64 n = 0; n < size; n++)
      f.add(line_in(rows, member(n), centre, allowance));
    const Ball ball = bound_particle(f, (float)size, finished, allowance, slab.half(), corner);
    const Floats squared = (ball.radius + box.reach) * (ball.radius + box.reach);
    for (i64 n = 0; n < size && finished; n++) {
      const Vector gap = line_in(rows, member(n), centre, allowance).moment_about(ball.centre);
      live &= at_most(dot(gap, gap), squared);
    }
    for (i64 n = 0; n < size - 1 && taken_by; n++)
      live &= slab.may_join(newest, member(n));

    const Slot slot = list.append(live & ball.possible);
    for (i64 n = 0; n < size; n++)
      slot.put(longer + n * step, member(n));
    slot.put(last_runs, run);
    put_ball(slot, balls, step, ball);
  }
}
