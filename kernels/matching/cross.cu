// Stage 1 under the shared-voxel rule: each ray visits the voxels that it crosses, and their
// neighbours.
//
// This rule's result depends on the grid, so the walk is in float64. A ray crosses a voxel if it
// spends a positive length inside; one that lies in a grid plane belongs to the voxels above it.

// Which part of the whole grid a slab is. Voxel numbers may lie outside the grid, since neighbours
// do.
struct GridWindow {
  int divisions[3];
  int first[3];  // the slab's lowest voxel
  int halo;      // the largest offset of a neighbour
};

// A ray's progress through the planes of one axis, between cells `low` and `high` inclusive.
struct Walk {
  const double* planes;
  double foot, speed;
  int low, high, cell;
  double next;  // when it leaves the cell

  INLINE Walk(const double* planes, double foot, double speed, int divisions, int first, int cells,
              int halo)
      : planes(planes), foot(foot), speed(speed), cell(0), next(0) {
    low = first - halo > 0 ? first - halo : 0;
    high = (first + cells + halo < divisions ? first + cells + halo : divisions) - 1;
    if (speed != 0) return;
    const double top = planes[high + 1];
    const bool in_the_next_slab = foot == top && high + 1 < divisions;
    if (foot < planes[low] || foot > top || in_the_next_slab) high = low - 1;
  }
  INLINE double time_at(int plane) const { return (planes[plane] - foot) / speed; }
  // Narrows (enter, leave) to the time that the ray spends between these cells.
  INLINE void clip(double& enter, double& leave) const {
    if (high < low) leave = -FAR;
    if (high < low || speed == 0) return;
    const double a = time_at(speed > 0 ? low : high + 1);
    const double b = time_at(speed > 0 ? high + 1 : low);
    if (a > enter) enter = a;
    if (b < leave) leave = b;
  }
  INLINE bool is_above(int plane, double time) const {
    if (speed == 0) return planes[plane] <= foot;
    return speed > 0 ? time_at(plane) <= time : time_at(plane) > time;
  }
  // Finds the cell that the ray is in at this time, by bisection.
  INLINE void start(double time) {
    cell = low;
    for (int top = high; cell < top;) {
      const int middle = (cell + top + 1) / 2;
      if (is_above(middle, time))
        cell = middle;
      else
        top = middle - 1;
    }
    next = speed == 0 ? FAR : time_at(cell + (speed > 0));
  }
  INLINE void advance(double time) {
    while (next <= time) {
      cell += speed > 0 ? 1 : -1;
      next = time_at(cell + (speed > 0));
    }
  }
};

// planes: those of the three axes, end to end. offsets (3, neighbours) includes the zero offset.
// A ray may write a visit more than once; the repeats are dropped after the sort.
KERNEL cross_voxels(const Ray* rays, const int* ids, const u64* counts, Keys keys,
                    GridWindow window, const double* planes, const int* offsets, i64 neighbours,
                    Visit* visits, i64 capacity, u64* length, Pass pass) {
  List list(length, capacity, thread_count(), pass);
  if (list.full()) return;
  const double* y_planes = planes + window.divisions[0] + 1;
  const double* z_planes = y_planes + window.divisions[1] + 1;
  for (int camera = 0; camera < keys.cameras; camera++) {
    FOR_EACH (i, (i64)counts[camera]) {
      const Ray& ray = rays[ids[(i64)camera * keys.stride + i]];
      Walk x(planes, ray.foot[0], ray.direction[0], window.divisions[0], window.first[0],
             keys.shape[0], window.halo);
      Walk y(y_planes, ray.foot[1], ray.direction[1], window.divisions[1], window.first[1],
             keys.shape[1], window.halo);
      Walk z(z_planes, ray.foot[2], ray.direction[2], window.divisions[2], window.first[2],
             keys.shape[2], window.halo);
      double time = -FAR;
      double leave = ray.stop;
      x.clip(time, leave);
      y.clip(time, leave);
      z.clip(time, leave);
      if (!(time < leave)) continue;
      x.start(time);
      y.start(time);
      z.start(time);
      for (;;) {
        for (i64 n = 0; n < neighbours; n += LANES) {
          const Mask live = first_lanes(neighbours - n);
          const Ints a = load(offsets + n, live) + (x.cell - window.first[0]);
          const Ints b = load(offsets + neighbours + n, live) + (y.cell - window.first[1]);
          const Ints c = load(offsets + 2 * neighbours + n, live) + (z.cell - window.first[2]);
          const Mask inside = below(splat(-1), a | b | c) & below(a, splat(keys.shape[0])) &
                              below(b, splat(keys.shape[1])) & below(c, splat(keys.shape[2]));
          const Ints run = (a * keys.shape[1] + b) * keys.shape[2] + c + keys.run(camera, 0);
          list.append(live & inside).put(visits, to_visits(run, keys.ray_bits, splat((int)i)));
        }
        time = smaller(smaller(y.next, x.next), z.next);
        if (!(time < leave)) break;
        x.advance(time);
        y.advance(time);
        z.advance(time);
      }
      if (list.full()) return;
    }
  }
}
