// Stage 6: fit each tuple with its least-squares point, and keep those that are candidates.
//
// gpumatch/matching/reference/fit.py does the same operations in the same order, and fused
// multiply-add is off, so all back ends agree bit for bit.

constexpr double PARALLEL = 1e-12;  // the determinant at or below which rays have no point
constexpr int TUPLES_AHEAD = 4;     // whose rays a CPU fetches, to cover one miss of its cache

struct Point {
  double x, y, z;
};

// Where a point is beside a line.
struct Offset {
  double along;    // from the line's start
  double squared;  // the distance across
};

INLINE Offset offset_from(const double* start, const double* direction, Point p) {
  const double x = p.x - start[0];
  const double y = p.y - start[1];
  const double z = p.z - start[2];
  const double along = x * direction[0] + y * direction[1] + z * direction[2];
  const double across_x = x - along * direction[0];
  const double across_y = y - along * direction[1];
  const double across_z = z - along * direction[2];
  return {along, across_x * across_x + across_y * across_y + across_z * across_z};
}

// What a candidate must satisfy. A bound that does not apply is infinite.
struct FitLimits {
  double centre[3];
  double lower[3], upper[3];  // the box, in the user's coordinates
  double start[3], axis[3];  // a cylinder, relative to the centre; its length is 0 if there is none
  double length, inner_squared, outer_squared;
  double max_error, max_size_ratio;
  double min_sine_squared;  // that some two rays must exceed; 0 for none
};

// The points that a slab owns, relative to the centre, and its voxels. Neighbouring slabs share
// their bounds exactly, so a tuple that several voxels find is kept by one.
struct Ownership {
  double lower[3], upper[3];
  double corner[3], per_length[3];
  i64 shape[3];

  INLINE i64 cell(int axis, double at) const {
    const double place = (at - corner[axis]) * per_length[axis];
    if (place < 1) return 0;
    return place >= shape[axis] ? shape[axis] - 1 : (i64)place;
  }
  INLINE bool spans(int axis, double at) const { return lower[axis] <= at && at < upper[axis]; }
  INLINE bool owns(int voxel, Point p) const {
    if (!(spans(0, p.x) && spans(1, p.y) && spans(2, p.z))) return false;
    return (cell(0, p.x) * shape[1] + cell(1, p.y)) * shape[2] + cell(2, p.z) == voxel;
  }
};

// Whether a point, relative to the centre, lies in the cylinder or the box.
INLINE bool in_volume(const FitLimits& limits, Point p) {
  if (limits.length > 0) {
    const Offset offset = offset_from(limits.start, limits.axis, p);
    const bool between_ends = 0 <= offset.along && offset.along <= limits.length;
    return between_ends && limits.inner_squared <= offset.squared &&
           offset.squared <= limits.outer_squared;
  }
  const auto spans = [&](int axis, double relative) {
    const double at = relative + limits.centre[axis];
    return limits.lower[axis] <= at && at <= limits.upper[axis];
  };
  return spans(0, p.x) && spans(1, p.y) && spans(2, p.z);
}

// The point of least squared distance to a row's rays: (sum of projectors) p = (sum of feet), by
// cofactors. False if the rays are parallel.
INLINE bool intersect(const Ray* rays, const int* row, i64 cameras, const double* weights,
                      Point& p) {
  double xx = 0, yy = 0, zz = 0, xy = 0, xz = 0, yz = 0;
  Point feet = {0, 0, 0};
  double heaviest = 0;
  double lightest = 1;
  for (i64 c = 0; c < cameras; c++) {
    if (row[c] < 0) continue;
    const Ray& ray = rays[row[c]];
    const Point d = {ray.direction[0], ray.direction[1], ray.direction[2]};
    const double weight = weights[c];
    xx += weight * (1 - d.x * d.x);
    yy += weight * (1 - d.y * d.y);
    zz += weight * (1 - d.z * d.z);
    xy -= weight * (d.x * d.y);
    xz -= weight * (d.x * d.z);
    yz -= weight * (d.y * d.z);
    feet.x += weight * ray.foot[0];
    feet.y += weight * ray.foot[1];
    feet.z += weight * ray.foot[2];
    heaviest = larger(heaviest, weight);
    lightest = smaller(lightest, weight);
  }
  const double cxx = yy * zz - yz * yz;
  const double cyy = xx * zz - xz * xz;
  const double czz = xx * yy - xy * xy;
  const double cxy = xz * yz - xy * zz;
  const double cxz = xy * yz - xz * yy;
  const double cyz = xy * xz - xx * yz;
  const double determinant = xx * cxx + xy * cxy + xz * cxz;
  if (!(determinant > PARALLEL * heaviest * heaviest * lightest)) return false;
  p.x = (cxx * feet.x + cxy * feet.y + cxz * feet.z) / determinant;
  p.y = (cxy * feet.x + cyy * feet.y + cyz * feet.z) / determinant;
  p.z = (cxz * feet.x + cyz * feet.y + czz * feet.z) / determinant;
  return true;
}

// Whether some two of a row's rays are at more than the least angle.

INLINE bool is_wide(const Ray* rays, const int* row, i64 cameras, double min_sine_squared) {
  for (i64 second = 1; second < cameras; second++)
    for (i64 first = 0; first < second; first++) {
      if (row[first] < 0 || row[second] < 0) continue;
      const double* a = rays[row[first]].direction;
      const double* b = rays[row[second]].direction;
      const double x = a[1] * b[2] - a[2] * b[1];
      const double y = a[2] * b[0] - a[0] * b[2];
      const double z = a[0] * b[1] - a[1] * b[0];
      if (x * x + y * y + z * z > min_sine_squared) return true;
    }
  return false;
}

// rows (*count, cameras) are ray numbers or -1. runs (*count) is where each was found, in a slab of
// several voxels; `voxel_mask` takes the voxel from that. tolerances_squared and weights have one
// number per camera. A weight of 1 changes no bit. Candidates go to kept_rows (capacity, cameras)
// and kept_fits (capacity, 4): x, y, z and the RMS error.
KERNEL fit_tuples(const Ray* rays, const int* rows, const u64* count, i64 cameras, FitLimits limits,
                  const double* tolerances_squared, const double* weights, MAYBE const int* runs,
                  i64 voxel_mask, Ownership ownership, int* kept_rows, double* kept_fits,
                  i64 capacity, u64* length) {
  SharedList list(length, capacity);
  const i64 tuples = length_of(count, capacity);
  FOR_EACH (i, tuples) {
    const int* row = rows + i * cameras;
    for (i64 c = 0; c < cameras && i + TUPLES_AHEAD < tuples; c++) {
      const int later = row[TUPLES_AHEAD * cameras + c];
      if (later >= 0) prefetch(rays + later);
    }
    Point p;
    if (!intersect(rays, row, cameras, weights, p)) continue;
    if (!ownership.owns(runs ? runs[i] & (int)voxel_mask : 0, p)) continue;
    if (!in_volume(limits, p)) continue;

    bool passes = true;
    double sum = 0;
    double members = 0;
    double smallest = FAR;
    double largest = 0;
    for (i64 c = 0; c < cameras; c++) {
      if (row[c] < 0) continue;
      const Ray& ray = rays[row[c]];
      const Offset offset = offset_from(ray.foot, ray.direction, p);
      passes &= offset.squared <= tolerances_squared[c] && offset.along <= ray.stop;
      sum += weights[c] * offset.squared;
      members += 1;
      smallest = smaller(smallest, ray.size);
      largest = larger(largest, ray.size);
    }
    if (!passes || !(largest <= smallest * limits.max_size_ratio)) continue;
    if (limits.min_sine_squared > 0 && !is_wide(rays, row, cameras, limits.min_sine_squared))
      continue;

    const double error = sqrt(sum / members);
    const Slot slot = list.append(error < limits.max_error);
    if (!slot.taken) continue;
    for (i64 c = 0; c < cameras; c++)
      kept_rows[slot.at * cameras + c] = row[c];
    double* fit = kept_fits + 4 * slot.at;
    fit[0] = p.x + limits.centre[0];
    fit[1] = p.y + limits.centre[1];
    fit[2] = p.z + limits.centre[2];
    fit[3] = error;
  }
}
