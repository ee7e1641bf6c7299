// Stage 1 under the tolerance rule: each ray visits the voxels of a slab that lie within reach of
// it.
//
// A ray steps through the layers across its main axis, `a`. In each layer it covers a small
// rectangle in the other two axes, `u` and `v`, less the corners that it passes by. Lengths here
// are in voxels.

constexpr float LEAST_SLOPE = 1e-15f;     // moves a ray by nothing, and can still divide
constexpr float OFFSET_ROUNDING = 1e-6f;  // of a product in float32, with a margin

// A ray's course along one axis of the slab.
struct Course {
  Floats start, speed;  // of the ray's foot and direction
  Floats reach, cells;
  Ints stride;  // of the voxel number
};

INLINE Course course_along(Floats foot, Floats direction, float centre, float half, float reach,
                           int cells, int stride) {
  const float per_length = cells / (2 * half);
  return {(foot - centre) * per_length + 0.5f * cells, direction * per_length,
          splat(reach * per_length), splat((float)cells), splat(stride)};
}

INLINE Course choose(Mask mask, const Course& yes, const Course& no) {
  return {choose(mask, yes.start, no.start), choose(mask, yes.speed, no.speed),
          choose(mask, yes.reach, no.reach), choose(mask, yes.cells, no.cells),
          choose(mask, yes.stride, no.stride)};
}

// The whole numbers from 0 to cells - 1 that lie between two bounds, as [first, end).
struct Span {
  Ints first, end;
  INLINE Span(Floats low, Floats high, Floats cells)
      : first(truncate(least(most(low + 1.0f, splat(0.0f)), cells))),
        end(truncate(least(most(high + 1.0f, splat(0.0f)), cells))) {}
};

// A side axis as a function of the layer: the ray covers the cells within `width` of at(layer).
struct Side {
  Floats offset, slope, width;
  INLINE Side(const Course& side, const Course& main) {
    slope = side.speed / main.speed;
    slope = choose(at_most(magnitude(slope), splat(LEAST_SLOPE)), splat(LEAST_SLOPE),
                   slope);  // so that it can divide
    offset = mul_add(slope, 0.5f - main.start, side.start - 0.5f);
    const Floats tilt = slope * main.reach;
    width = 0.5f + 0.5f * magnitude(slope) + root(mul_add(side.reach, side.reach, tilt * tilt));
  }
  INLINE Floats at(Floats layer) const { return mul_add(slope, layer, offset); }
  // Narrows [low, high] to the layers in which the ray is inside the slab on this axis.
  INLINE void clip(Floats cells, Floats& low, Floats& high) const {
    const Floats enter = (-width - offset) / slope;
    const Floats leave = (cells - 1.0f + width - offset) / slope;
    low = most(low, least(enter, leave));
    high = least(high, most(enter, leave));
  }
};

// lines, counts: the slab's table; reaches (cameras). visits (capacity + SPARE) receives keys.
//
// There are `widest` items per camera, a multiple of the lanes, and that `pieces` times over: each
// piece takes a part of a ray's layers, so that few rays can still fill a card.
KERNEL traverse_rays(const float* lines, const u64* counts, const float* reaches, Keys keys,
                     SearchBox box, i64 widest, i64 pieces, Visit* visits, i64 capacity,
                     u64* length, Pass pass) {
  List list(length, capacity, thread_count(), pass);
  FOR_LANES (item, pieces * keys.cameras * widest) {
    if (list.full()) return;
    const int group = (int)(item / widest);
    const int camera = group / (int)pieces;
    const int piece = group % (int)pieces;
    const i64 i = item - group * widest;
    const i64 count = counts[camera];
    if (i >= count) continue;
    const float reach = reaches[camera];
    const Line line = load_lines(lines + (i64)camera * keys.stride + i, keys.pitch());
    const Vector foot = cross(line.direction, line.moment);
    const Course x = course_along(foot.x, line.direction.x, box.centre[0], box.half[0], reach,
                                  keys.shape[0], keys.shape[1] * keys.shape[2]);
    const Course y = course_along(foot.y, line.direction.y, box.centre[1], box.half[1], reach,
                                  keys.shape[1], keys.shape[2]);
    const Course z =
        course_along(foot.z, line.direction.z, box.centre[2], box.half[2], reach, keys.shape[2], 1);
    const Mask y_leads = at_most(magnitude(x.speed), magnitude(y.speed));
    const Course leader = choose(y_leads, y, x);
    const Course u = choose(y_leads, x, y);
    const Mask z_leads = at_most(magnitude(leader.speed), magnitude(z.speed));
    const Course a = choose(z_leads, z, leader);
    const Course v = choose(z_leads, leader, z);

    const Side along_u(u, a);
    const Side along_v(v, a);
    const Floats su = along_u.slope;
    const Floats sv = along_v.slope;
    // Seen along the main axis, a cell is passed by if it lies farther than this from the ray. The
    // last term covers the rounding of the two offsets.
    const Floats ru = sv * u.reach;
    const Floats rv = su * v.reach;
    const Floats clearance = 0.5f * (magnitude(su) + magnitude(sv)) +
                             root(mul_add(ru, ru, rv * rv)) +
                             magnitude(su * sv) * magnitude(a.start) * OFFSET_ROUNDING;

    Floats low = splat(-1.0f);
    Floats high = a.cells;
    along_u.clip(u.cells, low, high);
    along_v.clip(v.cells, low, high);
    Span layers(low, high, a.cells);
    if (pieces > 1) {
      const Ints each = truncate(to_floats(layers.end - layers.first) / (float)pieces) + 1;
      layers.first += each * piece;
      layers.end = choose(below(layers.first + each, layers.end), layers.first + each, layers.end);
    }
    const Visits ray = to_visits(splat(keys.run(camera, 0)), keys.ray_bits, count_from((int)i));
    const Visits step_a = to_visits(a.stride, keys.ray_bits, splat(0));
    const Visits step_u = to_visits(u.stride, keys.ray_bits, splat(0));
    const Visits step_v = to_visits(v.stride, keys.ray_bits, splat(0));

    const Mask live = first_lanes(count - i);
    Mask in_a, in_u, in_v;
    for (Ints layer = layers.first; (in_a = live & below(layer, layers.end)); layer += 1) {
      const Floats at_u = along_u.at(to_floats(layer));
      const Floats at_v = along_v.at(to_floats(layer));
      const Span us(at_u - along_u.width, at_u + along_u.width, u.cells);
      const Span vs(at_v - along_v.width, at_v + along_v.width, v.cells);
      Visits row =
          wrapped(wrapped(wrapped(ray, layer, step_a), us.first, step_u), vs.first, step_v);
      Floats row_gap = mul_add(sv, to_floats(us.first) - at_u, su * (at_v - to_floats(vs.first)));
      for (Ints j = us.first; (in_u = in_a & below(j, us.end)); j += 1) {
        Visits key = row;
        Floats gap = row_gap;
        for (Ints k = vs.first; (in_v = in_u & below(k, vs.end)); k += 1) {
          list.append(in_v & at_most(magnitude(gap), clearance)).put(visits, key);
          key = wrapped(key, splat(1), step_v);
          gap -= su;
        }
        row = wrapped(row, splat(1), step_u);
        row_gap += sv;
      }
    }
  }
}
